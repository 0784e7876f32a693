"""The report's figures. Each takes `Results` first, and returns a matplotlib Figure.

They use no pyplot state: save one with `savefig`, or show it as a notebook cell's value.
"""

from importlib import import_module
from typing import Any

# Each figure's module in this package, imported on first use
_HOMES = {
    "connectogram": "summaries",
    "degree_map": "summaries",
    "parcel_matrix": "summaries",
    "glass_brain": "findings",
    "null_distribution": "findings",
    "subject_values": "findings",
    "power_map": "power",
    "power_contrast_map": "power",
    "power_test_map": "power",
    "csd_matrices": "power",
    "seed_map": "seeds",
    "parcel_coupling": "parcel_signals",
    "connectivity_over_time": "summaries",
    "evoked": "sensor_level",
    "source_grid": "setup",
    "subject_quality": "quality",
    "ica_components": "components",
    "time_and_memory": "setup",
    "network_maps": "networks",
    "network_seed_maps": "networks",
    "network_windows": "networks",
    "network_matrix": "networks",
    "band_power_matrix": "networks",
    "partial_coherence_circle": "partial_coherence",
    "partial_coherence_matrix": "partial_coherence",
    "partial_coherence_penalties": "partial_coherence",
    "partial_coherence_contrast": "partial_coherence",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcconn.figures' has no attribute {name!r}")
    return getattr(import_module(f"hpcconn.figures.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
