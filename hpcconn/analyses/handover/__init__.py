"""What other tools go on from: MNE's objects, and the participants' columns. It has no tasks."""

from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    planners=["participants.PLANNER"],
    accessors=["results.MneResults"],
)
