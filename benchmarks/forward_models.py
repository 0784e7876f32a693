"""The rows of `kernels` on forward models: a run's own tasks, stored as a run stores them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import paper
from benchmarks.harness import Row, seconds
from hpcconn.anatomy.templates import cortex
from hpcconn.engine.worker import produce
from hpcconn.pipeline.anatomy.forward import model_subject
from hpcconn.pipeline.anatomy.skull import solve_skull
from hpcconn.recordings.signal_space import header_bytes
from hpcconn.store.arrays import Arrays
from hpcconn.store.files import StoredFile


def forward_rows(subject: paper.Paper) -> Iterator[Row]:
    def store(function, **arguments) -> Arrays:
        path = subject.folder / function.__name__
        return Arrays(StoredFile(str(path), *produce(function, arguments, None, {}, path)))

    heads = dict.fromkeys(("head", "template_head"), cortex.head_files(None))
    model = partial(
        store,
        model_subject,
        template=cortex.template_grid(cortex.template_surfaces(None), "ico4"),
        sensors={"info": header_bytes(subject.info), "channels": subject.info["ch_names"]},
        coregistration={"trans": np.array(subject.trans["trans"])},
        skull_spacing="ico4",
        morph=True,
        **heads,
    )
    alone = seconds(model)
    yield Row("BEM and lead field: ico4, 204 gradiometers", alone, subject.forward_seconds, "MNE")
    shared = partial(model, skull_model=store(solve_skull, spacing="ico4", **heads))
    yield Row("The same, where the head is shared", seconds(shared), alone, "a head of its own")
