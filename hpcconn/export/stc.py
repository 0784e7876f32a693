"""Source maps as MNE source estimates on the template, each with one time point."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from hpcconn import outputs as out
from hpcconn.anatomy.forward.mne_objects import source_estimate
from hpcconn.export.contents import contents
from hpcconn.export.items import File, Request, SourceMap
from hpcconn.export.surface import require_surface
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults

_SUFFIXES = ("-lh.stc", "-rh.stc")


def _write(results: SharedResults, item: SourceMap, path: Path) -> None:
    """MNE writes both hemispheres. The other one goes with the draft's folder."""
    stored = reader(results)
    estimate = source_estimate(
        stored.read(out.TEMPLATE), stored.study.anatomy.template, item.read()
    )
    estimate.save(str(path)[: -len(_SUFFIXES[0])], ftype="stc", verbose="error")


def files(request: Request) -> Iterator[File]:
    require_surface(request.results, "stc")
    size = 4 * request.results.sources.sizes["source"]
    for item in contents(request, SourceMap):
        for suffix in _SUFFIXES:
            yield File(item.name, suffix, partial(_write, request.results, item), size)
