"""What there is to export of partial coherence."""

from collections.abc import Iterator
from itertools import product

from hpcconn.analyses.partial_coherence.outputs import fitted_bands, tested_contrasts
from hpcconn.analyses.partial_coherence.results import PartialCoherenceResults
from hpcconn.export.items import Item, ParcelMatrix, Request, Table
from hpcconn.results.reader import reader

_WORDS = {"lasso": "partial-coherence", "l2": "l2-partial-coherence"}
_CHOICES = [
    "samples",
    "penalty_on",
    "penalty_off",
    "gain",
    "ridge",
    "converged",
    "smallest_penalty",
]


def contents(request: Request[PartialCoherenceResults]) -> Iterator[Item]:
    results = request.results
    if not (bands := fitted_bands(reader(results).study)):
        return
    yield Table(("partial-coherence-summary",), results.partial_coherence_summary)
    for band in request.chosen("band", bands):
        fits = results.partial_coherence(band).squeeze("band", drop=True)
        if request.subjects:
            choices = fits[_CHOICES].sel(subject=request.subjects, condition=request.conditions)
            yield Table(("partial-coherence-fits", band), choices.to_dataframe().reset_index)
        for (estimate, word), condition in product(_WORDS.items(), request.conditions):
            values = fits[estimate].sel(condition=condition)
            if request.wants_means:
                mean = values.mean("subject").to_pandas
                yield ParcelMatrix((f"mean-{word}", condition, band), mean, word, bands[band])
            for subject in request.subjects:
                read = values.sel(subject=subject).to_pandas
                yield ParcelMatrix((word, subject, condition, band), read, word, bands[band])
        contrasts = request.chosen("contrast", tested_contrasts(reader(results).study))
        for (estimate, word), contrast in product(_WORDS.items(), contrasts):
            test = results.partial_coherence_test(contrast, band, estimate=estimate)
            for item, letter in (("t", "t"), ("p_value", "p")):
                name = (f"{word}-{letter}", contrast, band)
                yield ParcelMatrix(name, test[item].to_pandas, f"{word}-{letter}", bands[band])
