"""Tests of the regions and pairs of regions that the study names beforehand."""

from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    planners=["plan.PLANNER"],
    accessors=["results.HypothesisResults"],
    findings=["results.findings"],
    features=["features.feature_sets"],
    figures=["figures.hypothesis_intervals"],
    sections={"Stated hypotheses": "report.write"},
    methods=["report.methods"],
    exports=["export.contents"],
)
