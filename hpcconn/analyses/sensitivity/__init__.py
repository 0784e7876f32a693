"""What a study's bundle tests could have found. `hpcconn sensitivity` plans its tasks."""

from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    accessors=["results.SensitivityResults"],
    figures=["figures.sensitivity_curves", "figures.sensitivity_map"],
    sections={"Sensitivity": "report.write"},
    methods=["report.methods"],
    exports=["export.items"],
)
