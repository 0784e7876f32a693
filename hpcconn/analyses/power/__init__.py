"""Maps of power on every source, and their cluster test."""

from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    planners=["maps.PLANNER", "clusters.PLANNER"],
    accessors=["results.PowerResults"],
    findings=["results.findings"],
    features=["features.feature_sets"],
    figures=["figures.power_map", "figures.power_contrast_map", "figures.power_test_map"],
    sections={"Power": "report.write"},
    methods=["report.methods"],
    exports=["export.contents", "export.variables"],
)
