"""Settings that fail on planted truth, of which `check` and the findings warn."""

from collections.abc import Iterator

from hpcconn.config.study import Study
from hpcconn.methods.metrics.table import METRICS
from hpcconn.pipeline.planner import Planner


def setting_cautions(study: Study) -> Iterator[str]:
    """Settings that fail on planted truth: see docs/validation.md."""
    pairs, power, inverse = study.connectivity, study.power, study.power_inverse
    in_use = study.metrics_in_use if study.connectivity_bands else []
    instant = " and ".join(
        name for name in in_use if name in METRICS and METRICS[name].sees_zero_lag
    )
    if study.input.has_eeg and in_use and pairs.orientation != "free":
        yield (
            f"EEG sees currents in every direction, and {pairs.orientation} dipoles can miss them. "
            "Remove connectivity.orientation"
        )
    if study.input.has_eeg and in_use and pairs.inverse != "mne" and not pairs.common_filter:
        yield (
            "with EEG, a condition's own filters can cancel coupled sources, and so miss a change "
            "or reverse its sign. Remove connectivity.common_filter"
        )
    if study.input.has_eeg and study.bands and power.orientation != "max-power":
        yield (
            f'with power.orientation = "{power.orientation}", an EEG power map can peak '
            "centimetres "
            "away from its source. Remove it"
        )
    is_skewed = any(METRICS[name].symmetric_exponent != 1 for name in in_use if name in METRICS)
    for name, asked in study.contrasts.items() if is_skewed else ():
        if asked.variance == "unequal" and not asked.is_transformed:
            yield (
                f"{name} flips the signs of values that are skewed, which gives too many false "
                "alarms. Remove transform = false"
            )
    if study.input.csd and study.contrasts:
        yield "trial counts cannot be equalized in ready-made CSDs, and can look like an effect"
    if pairs.common_filter and len(study.parts) > 1 and not study.input.has_eeg:
        yield "common_filter holds within each recording, since they differ in head position"
    if len({part.input.noise_cov for part in study.parts}) > 1 or (
        len(study.parts) > 1 and study.input.noise_cov in ("baseline", "empty_room")
    ):
        yield (
            "each recording is whitened with its own noise, so a change in that noise is a change "
            "in power and can move connectivity. Name one covariance a subject in input.noise_cov"
        )
    if pairs.inverse == "lcmv" and not pairs.common_filter and instant:
        yield (
            f"LCMV can cancel coupling at zero lag, so {instant} may miss a change in it. "
            'Set connectivity.common_filter = true, or use inverse = "dics"'
        )
    if study.bands and inverse != "mne" and power.normalization == "unit-noise-gain":
        yield (
            "at unit noise gain, the power of a strong source that lies off the grid can peak "
            'centimetres away from it. Compare with power.normalization = "leadfield"'
        )
    if study.bands and inverse == "mne" and study.power_depth:
        yield (
            "depth-weighted minimum norm amplifies noise at depth, which can put a power map's "
            "peak centimetres away from its source. Trust its contrasts, or set power.depth = 0"
        )


PLANNER = Planner(cautions=setting_cautions)
