"""A warning where a test between subjects pools variances that differ, in power or coupling."""

from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    planners=["plan.PLANNER"],
)
