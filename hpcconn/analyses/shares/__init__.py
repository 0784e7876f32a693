"""How much of each finding of coupling field spread, or a change of amplitude, could explain."""

from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    planners=["pairs.PLANNER", "spread.PLANNER", "amplitude.PLANNER", "plan.PLANNER"],
    methods=["report.methods"],
)
