"""The report's figures. Each takes `Results` first, and returns a matplotlib Figure.

They use no pyplot state: save one with `savefig`, or show it as a notebook cell's value.
"""

from importlib import import_module
from typing import Any

from hpcconn.analyses import ANALYSES

_SHARED = (
    "quality.subject_quality",
    "components.ica_components",
    "sensor_level.evoked",
    "sensor_level.csd_matrices",
    "setup.source_grid",
    "setup.time_and_memory",
)
_PATHS = [
    *(f"{analysis.package}.{part}" for analysis in ANALYSES for part in analysis.figures),
    *(f"{__name__}.{part}" for part in _SHARED),
]
# Each figure's module, which is imported on first use
_HOMES = {name: module for module, name in (path.rsplit(".", 1) for path in _PATHS)}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcconn.figures' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
