"""Direct connections between parcels."""

from hpcconn.analyses.partial_coherence.settings import PartialCoherenceSettings
from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    settings=PartialCoherenceSettings,
    planners=["samples.PLANNER", "fits.PLANNER"],
    accessors=["results.PartialCoherenceResults"],
    findings=["results.findings"],
    features=["features.feature_sets"],
    figures=[
        "figures.partial_coherence_circle",
        "figures.partial_coherence_matrix",
        "figures.partial_coherence_penalties",
        "figures.partial_coherence_contrast",
    ],
    sections={"Partial coherence": "report.write"},
    methods=["report.methods"],
    exports=["export.contents"],
)
