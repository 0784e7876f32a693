"""What this analysis stores."""

from itertools import product

from hpcconn.analyses.partial_coherence.settings import PartialCoherenceSettings
from hpcconn.config.study import Study
from hpcconn.outputs.items import Array, Value
from hpcconn.outputs.output import Output, feature_test

ESTIMATES = ("lasso", "l2")
_CHOICE = {
    "penalty_on": "The chosen penalty on the connectome's edges",
    "penalty_off": "The chosen penalty off them",
    "gain": "The deviance that two penalties save over one",
}


def tested_contrasts(study: Study) -> list[str]:
    """Partial coherence has one window, and so no test that compares two."""
    return [name for name, asked in study.contrasts.items() if not asked.windows]


def fitted_bands(study: Study) -> dict[str, tuple[float, float]]:
    settings = study.section(PartialCoherenceSettings)
    return settings.all_bands if settings else {}


CONNECTOME = Output(
    "connectome", "subject", Array("edges", "bool", "parcel parcel", "Above the threshold")
)
PARCEL_SAMPLES = Output(
    "parcel-samples",
    "recording band",
    Array("samples", "complex128", "sample parcel", "Fourier samples", numbered_by="condition"),
)
PARTIAL_COHERENCE = Output(
    "partial-coherence",
    "subject condition band",
    Array("lasso", "float64", "parcel parcel", "Squared partial coherence by the graphical lasso"),
    Array("l2", "float64", "parcel parcel", "Squared partial coherence with an L2 penalty"),
    Array("precision", "complex128", "parcel parcel", "The lasso's inverse CSD"),
    Array("connectome", "bool", "parcel parcel", "Its edges; none without a connectome"),
    Array("penalties", "float64", "penalty", "The penalties that were searched, rising"),
    Array("deviance", "float64", "penalty penalty", "Held out, by the penalties on and off edges"),
    *(Value(name, float, meaning) for name, meaning in _CHOICE.items()),
    Value("converged", bool, "Whether every fit converged"),
    Value("ridge", float, "The chosen L2 penalty"),
    Value("samples", int, "Their number"),
)
SHUFFLED = Output(
    "shuffled",
    "subject condition band",
    *(Array(name, "float64", "shuffle", meaning) for name, meaning in _CHOICE.items()),
    is_test=True,
)
SHUFFLE_TEST = Output(
    "shuffle-test",
    "condition band",
    Value("p_value", float, "Of the group's mean gain, among the shuffles' mean gains"),
    is_test=True,
)
PARTIAL_COHERENCE_TEST = feature_test(
    "partial-coherence-test",
    "contrast estimate",
    "parcel pairs",
    lambda study, contrast: product(
        fitted_bands(study) if contrast in tested_contrasts(study) else ()
    ),
)
