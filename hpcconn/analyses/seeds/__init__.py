"""Maps of coupling with a seed or an external channel."""

from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    planners=["maps.PLACES", "maps.PLANNER", "clusters.PLANNER"],
    accessors=["results.SeedResults"],
    findings=["results.findings"],
    features=["features.feature_sets"],
    figures=["figures.seed_map"],
    sections={"Seeds": "report.write"},
    methods=["report.methods"],
    exports=["export.contents"],
)
