"""What release 1.0 did not store, made from what it did."""

from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.outputs.output import Output
from hpcconn.statistics.designs import Design
from hpcconn.store.journal import Journal


def upgraded(axes: dict[str, Any]) -> dict[str, Any]:
    if "cautions" in axes:
        return axes
    contrasts = {}
    for name, model in axes["contrasts"].items():
        covariates = np.transpose(model["covariates"]) if model["covariates"] else None
        null = (model[key] for key in ("tail", "permutations", "seed"))
        design = Design.build(len(model["subjects"]), model["predictor"], covariates, *null)
        contrasts[name] = model | design.summary()
    return axes | {"contrasts": contrasts, "cautions": []}


def is_format_1(journal: Journal) -> bool:
    return "cautions" not in journal.study["axes"]


def derived(journal: Journal, output: Output) -> dict[str, Any] | None:
    return {"warnings": []} if is_format_1(journal) and output is out.CONFOUNDS else None
