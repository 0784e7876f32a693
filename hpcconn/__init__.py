"""All-to-all cortical connectivity from MEG and EEG.

The names in `__all__` are public. Every other module and name is private, and may change.
"""

from importlib import import_module
from typing import Any

from hpcconn.version import __version__

# Imported on first use, so that `hpcconn --help` does not wait for numpy.
_HOMES = {
    "run": "api",
    "open_results": "results.opening",
    "Results": "results.opening",
    "canonical_coherence": "methods.metrics.coherence",
    "cluster_test": "statistics.cluster_test",
    "find_bundles": "statistics.cluster_test",
    "read_conpy": "analyses.connectivity.conpy_files",
    "group_networks": "analyses.networks.group_ica",
    "partial_coherence": "analyses.partial_coherence.estimates",
    "HpcconnError": "errors",
    "InputError": "errors",
    "RunFailed": "errors",
    "RunStopped": "errors",
    "IncompleteResults": "errors",
}
__all__ = ["__version__", "figures", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "figures":
        return import_module("hpcconn.figures")
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcconn' has no attribute {name!r}")
    return getattr(import_module(f"hpcconn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
