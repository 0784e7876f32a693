"""What there is to export of the maps from seeds and external channels."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hpcconn.analyses.seeds.results import SeedResults, seed_maps, seed_test, seed_values
from hpcconn.export.by_subject import means_and_subjects, wanted_spans
from hpcconn.export.items import Item, Request, SourceMap
from hpcconn.results.reader import reader


def contents(request: Request[SeedResults]) -> Iterator[Item]:
    results = request.results
    for chosen in seed_maps(results):
        for span in wanted_spans(request, chosen.metric):
            which = chosen.seed, chosen.metric, *span
            values = partial(seed_values, results, chosen, span)
            for name, read in means_and_subjects(request, "seed", values, np.asarray):
                yield SourceMap((*name, *which), read)
            for contrast in reader(results).tested_in(span[1], request.contrasts):
                table = seed_test(results, contrast, chosen, span).table
                yield SourceMap(("seed-t", contrast, *which), table["t"].to_numpy)
                yield SourceMap(("seed-p", contrast, *which), table["p_value"].to_numpy)
