"""Source maps as MNE source estimates on the template, each with one time point."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import mne

from hpcconn.export.contents import contents
from hpcconn.export.items import File, Request, SourceMap
from hpcconn.export.surface import by_hemisphere, require_surface
from hpcconn.results.shared import SharedResults

_SUFFIXES = ("-lh.stc", "-rh.stc")


def _write(results: SharedResults, item: SourceMap, path: Path) -> None:
    """MNE writes both hemispheres. The other one goes with the draft's folder."""
    estimate = mne.SourceEstimate(item.read()[:, None].astype(float), by_hemisphere(results), 0, 1)
    estimate.save(str(path)[: -len(_SUFFIXES[0])], ftype="stc", verbose="error")


def files(request: Request) -> Iterator[File]:
    require_surface(request.results, "stc")
    size = 4 * request.results.sources.sizes["source"]
    for item in contents(request, SourceMap):
        for suffix in _SUFFIXES:
            yield File(item.name, suffix, partial(_write, request.results, item), size)
