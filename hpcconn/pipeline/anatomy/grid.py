"""The shared grid: the sources that every subject has, and the pairs among them."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
import scipy

from hpcconn import outputs as out
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note, suggest
from hpcconn.methods.metrics.table import by_family
from hpcconn.numerics.pairs import PairGrid
from hpcconn.outputs.values import BLOCK_PAIRS, pair_chunks
from hpcconn.pipeline.anatomy.template import template_size
from hpcconn.pipeline.facts import HeadFacts, Known
from hpcconn.pipeline.planner import GridSize, Planner
from hpcconn.recordings.signal_space import ChannelFacts
from hpcconn.store.arrays import Arrays, Items
from hpcconn.store.chunks import Chunk

_VALUES_A_TILE, _TILE_SIDES = 2**28, (1024, 768, 512, 384, 256, 128)  # 1 GB of float32
_MAX_SOURCES = 2**16 - 1  # the statistics store a pair's ends in 16 bits each
_TOO_MANY = (
    f"more than {_MAX_SOURCES:,} sources would form pairs, which is the limit. Choose a coarser "
    "grid, or lower anatomy.max_sensor_distance."
)
_FAR_SHARE = 0.9  # of the pairs on a cortex, about this share lie over 4 cm apart


def chunks(study: Study, size: GridSize, n_rows: int = 1) -> list[Chunk]:
    return pair_chunks(size.n_pairs, study.connectivity.chunk_pairs, n_rows)


def tile_side(study: Study) -> int | None:
    """Where values are not kept: the sources along a tile that holds every subject's values."""
    if (settings := study.connectivity).keep_values:
        return None
    n_metrics = max(map(len, by_family(settings.metrics).values()), default=1)
    a_pair = len(study.subjects) * len(study.whole.conditions) * n_metrics
    most = min(_VALUES_A_TILE // a_pair, settings.chunk_pairs or BLOCK_PAIRS)
    return next((side for side in _TILE_SIDES if side**2 <= most), _TILE_SIDES[-1])


def tiles(study: Study, size: GridSize) -> list[tuple[range, range]]:
    """The rows and columns of each square that covers the pairs; none where values are kept."""
    if (side := tile_side(study)) is None:
        return []
    spans = [range(i, min(i + side, size.n_kept)) for i in range(0, size.n_kept, side)]
    return list(combinations_with_replacement(spans, 2))


def blocks(study: Study, size: GridSize) -> list[tuple[int, range]]:
    """(chunk, pairs) for the tasks that read all subjects, and so take fewer pairs at once."""
    return [
        (chunk.index, range(start, min(start + BLOCK_PAIRS, chunk.stop)))
        for chunk in chunks(study, size)
        for start in range(chunk.start, chunk.stop, BLOCK_PAIRS)
    ]


def share_grid(
    template: Arrays,
    subjects: list[tuple[Arrays | None, Arrays | None]],
    max_sensor_distance: float,
    min_distance: float,
) -> Items:
    """`subjects` are each recording's (forward, sensors), the reference first.

    A subject whose forward model failed is left out, so that the others can go on.
    """
    usable = [(f, s) for f, s in subjects if f is not None and s is not None]
    if not usable:
        raise InputError("no subject has a forward model.")
    if len(usable) < len(subjects):
        note("this grid leaves out failed subjects, and may change once they are mended")
    reference, sensors = usable[0]
    distances = scipy.spatial.KDTree(sensors["position"]).query(reference["position"])[0]
    kept = reference["sources"][distances < max_sensor_distance]
    for forward, _ in usable[1:]:
        kept = np.intersect1d(kept, forward["sources"])
    if len(kept) > _MAX_SOURCES:
        raise InputError(_TOO_MANY)
    grid = PairGrid.build(template["position"][kept], min_distance)
    if not grid.n_pairs:
        raise InputError(
            f"the {len(kept)} shared sources form no pair. Raise anatomy.max_sensor_distance, or "
            "lower connectivity.min_distance."
        )
    note(f"the shared grid has {len(kept):,} sources and {grid.n_pairs:,} pairs")
    return {
        "kept": kept,
        "position": grid.positions,
        "offsets": grid.offsets,
        "min_distance": min_distance,
        "n_kept": len(kept),
        "n_pairs": grid.n_pairs,
    }


def estimated_size(study: Study, known: Known) -> GridSize:
    """Before the grid exists: from a sample of the reference subject's cortex."""
    reference = study.labels(study.reference_subject or "")[0]
    head, share = known.get(HeadFacts, reference), 1.0
    if head and (channels := known.get(ChannelFacts, reference)):
        cortex, sensors = np.array(head.cortex), np.array(channels.positions)
        gaps = np.linalg.norm(cortex[:, None] - sensors, axis=2).min(axis=1)
        share = float(np.mean(gaps < study.anatomy.max_sensor_distance))
    n_kept = round(share * template_size(study))
    far = _FAR_SHARE if study.connectivity.min_distance > 0.02 else 1
    return GridSize(n_kept, int(far * n_kept * (n_kept - 1) / 2))


def _tasks(study: Study) -> Iterator[Task]:
    subjects = sorted(study.subjects, key=lambda subject: subject != study.reference_subject)
    arguments = {
        "template": out.TEMPLATE.need(),
        "subjects": [
            (out.FORWARD.need(s, optional=True), out.SENSORS.need(s, optional=True))
            for s in study.labels(*subjects)
        ],
        "max_sensor_distance": study.anatomy.max_sensor_distance,
        "min_distance": study.connectivity.min_distance,
    }
    yield out.GRID.task((), share_grid, arguments)


def _setting_problems(study: Study) -> Iterator[str]:
    if (name := study.anatomy.reference_subject) and name not in study.subjects:
        yield f"anatomy.reference_subject: no subject {name!r}. {suggest(name, study.subjects)}"
    if (distance := study.connectivity.min_distance) > 0.17:
        yield f"connectivity.min_distance: no pair is {distance} m apart. The unit is metres."


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    if (n_kept := estimated_size(study, known).n_kept) > _MAX_SOURCES:
        yield f"anatomy: {_TOO_MANY}"
    if not n_kept:
        yield (
            f"anatomy.max_sensor_distance: no source is within "
            f"{study.anatomy.max_sensor_distance} m of a sensor. Raise it; 0.07 is usual."
        )


PLANNER = Planner(_setting_problems, input_problems=_input_problems, tasks=_tasks)
