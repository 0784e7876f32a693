"""A warning where groups of different sizes differ in variance, in power or in coupling."""

from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    planners=["plan.PLANNER"],
)
