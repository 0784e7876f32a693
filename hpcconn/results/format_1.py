"""What release 1.0 did not store, made from what it did."""

import numpy as np

from hpcconn.statistics.designs import Design
from hpcconn.store.journal import Journal
from hpcconn.userfiles.textfiles import JsonObject


def upgraded(axes: JsonObject) -> JsonObject:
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
