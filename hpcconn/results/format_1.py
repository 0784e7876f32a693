"""What release 1.0 did not store, made from what it did."""

from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.outputs.output import Output
from hpcconn.statistics.designs import Design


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


def derived(reader: Any, output: Output, labels: tuple[Any, ...]) -> dict[str, Any] | None:
    if "cautions" in reader.journal.study["axes"]:
        return None
    if output is out.SHUFFLE_TEST:
        from hpcconn.analyses.partial_coherence.estimates import rank_among_shuffles

        fits, shuffled = (
            [reader.read(each, subject, *labels) for subject in reader.subjects]
            for each in (out.PARTIAL_COHERENCE, out.SHUFFLED)
        )
        return rank_among_shuffles(fits, shuffled)
    return {"warnings": []} if output is out.CONFOUNDS else None
