"""The matrices that a study computes, and which metrics its settings and inputs can serve."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from hpcconn.config.study import Study
from hpcconn.errors import suggest
from hpcconn.methods.metrics.table import METRICS


class Matrix(NamedTuple):
    """The labels of one connectivity matrix."""

    subject: str
    condition: str
    band: str
    window: str


def matrices(study: Study) -> list[Matrix]:
    axes = study.subjects, study.conditions, study.connectivity_bands, study.windows
    return [Matrix(*labels) for labels in product(*axes)]


def metric_problems(study: Study) -> Iterator[str]:
    settings = study.connectivity
    for key in "metrics", "seed_metrics", "parcel_metrics":
        known = [n for n, m in METRICS.items() if m.family.strips or key == "parcel_metrics"]
        for name in getattr(settings, key) or ():
            if name in METRICS and name not in known:
                yield (
                    f"connectivity.{key}: {name} is computed between parcels only. Move it to "
                    "connectivity.parcel_metrics."
                )
            elif name not in known:
                yield f"connectivity.{key}: {name!r} is not a metric. {suggest(name, known)}"
    if settings.depth and "mne" not in (settings.inverse, study.power_inverse):
        yield 'connectivity.depth applies to inverse = "mne" only. Remove it, or choose that.'
    if study.power.depth and study.power_inverse != "mne":
        yield 'power.depth applies to inverse = "mne" only. Remove it, or choose that.'
    if settings.seed_metrics and not settings.seeds:
        yield "connectivity.seed_metrics needs connectivity.seeds. Name a seed, or remove it."
    for key in "parcel_metrics", "seeds", "external_channels":
        if getattr(settings, key) and not study.connectivity_bands:
            yield f"connectivity.{key} needs a band. Add one to spectra.bands."
