"""A warning where groups of different sizes differ in variance, in any analysis's values."""

from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    planners=["plan.PLANNER"],
)
