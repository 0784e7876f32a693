"""Resting-state networks from band-limited power."""

from hpcconn.analyses.networks.settings import NetworksSettings
from hpcconn.analyses.record import Analysis

ANALYSIS = Analysis(
    __name__,
    settings=NetworksSettings,
    planners=["subject_tasks.PLANNER", "group_tasks.WINDOWS", "group_tasks.PLANNER"],
    accessors=["results.NetworkResults"],
    features=["features.feature_sets"],
    figures=[
        "figures.network_maps",
        "figures.network_seed_maps",
        "figures.network_windows",
        "figures.network_matrix",
        "figures.band_power_matrix",
    ],
    sections={"Networks": "report.write"},
    methods=["report.methods"],
    exports=["export.contents"],
)
