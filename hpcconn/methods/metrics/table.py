"""Every metric, by the name that a study file gives it."""

from collections.abc import Iterable

from hpcconn.methods.metrics import (
    coherence,
    debiased,
    granger,
    lagged,
    residual,
    reversed_granger,
    single_trial,
    unmixed_power,
)
from hpcconn.methods.metrics.metric import Family, Metric

_ALL: list[Metric] = [
    coherence.COHERENCE,
    residual.RESIDUAL_COHERENCE,
    lagged.IMAGINARY_COHERENCE,
    lagged.MIM,
    lagged.PSI,
    single_trial.PLV,
    single_trial.WPLI,
    debiased.DEBIASED_WPLI,
    single_trial.ENVELOPE_CORRELATION,
    unmixed_power.UNMIXED_POWER_CORRELATION,
    granger.GRANGER,
    reversed_granger.REVERSED_GRANGER,
]
METRICS = {metric.name: metric for metric in _ALL}


def by_family(names: Iterable[str]) -> dict[Family, list[str]]:
    """Those of the `names` that are metrics, and can be computed between all pairs."""
    families: dict[Family, list[str]] = {}
    for name in names:
        if name in METRICS and METRICS[name].family.strips:
            families.setdefault(METRICS[name].family, []).append(name)
    return families


def of_the_csd(name: str) -> str | None:
    """The metric itself if it follows from a CSD, or else the one that is most like it.

    None for a coupling of envelopes, which a CSD does not show.
    """
    metric = METRICS[name]
    if metric.is_of_envelopes:
        return None
    if metric.kernel:
        return name
    return (coherence.COHERENCE if metric.sees_zero_lag else lagged.IMAGINARY_COHERENCE).name


def version_of(names: Iterable[str]) -> int:
    """That of a task which computes these metrics."""
    return 1 + sum(METRICS[name].version - 1 for name in names)
