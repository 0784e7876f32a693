"""The study's findings under other values of its keys. `hpcconn sweep` plans its tasks."""

from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    accessors=["results.SweepResults"],
    figures=["figures.sweep_matrix"],
    sections={"Other choices": "report.write"},
    methods=["report.methods"],
    exports=["export.tables"],
)
