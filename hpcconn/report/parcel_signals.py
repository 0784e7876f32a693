"""The section on parcels' signals, and its paragraph of the methods."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from hpcconn import figures
from hpcconn.figures.canvas import joined
from hpcconn.methods.metrics.table import METRICS
from hpcconn.report.findings import warn_beside
from hpcconn.report.main_methods import cited_metrics
from hpcconn.report.page import Page
from hpcconn.report.references import Citations
from hpcconn.results import Results
from hpcconn.results.reader import reader

_MOST_MAPS = 6
_MOST_CONDITIONS = 2


def write(page: Page) -> None:
    results = page.results
    matrices = list(product(results.parcel_metrics, reader(results).spans))
    for metric, (band, window) in page.some(matrices, _MOST_MAPS, "matrices"):
        which = {"metric": metric, "window": window}
        page.heading(joined(metric, band, window))
        for contrast in results.contrasts:
            table = results.parcel_coupling_test(contrast, band, **which).to_dataframe()
            table = table[table["p_value"] <= reader(results).alpha].reset_index()
            # Each link once: by name, or if it is antisymmetric, from the side that leads more.
            is_mirrored = METRICS[metric].is_antisymmetric and reader(results).is_f_test(contrast)
            is_directed = METRICS[metric].is_directed and not is_mirrored
            if not is_directed:
                table = table[table["parcel_a"] < table["parcel_b"]]
            elif METRICS[metric].is_antisymmetric and (table["t"] > 0).any():
                table = table[table["t"] > 0]
            if is_directed:
                table = table.rename(columns={"parcel_a": "from", "parcel_b": "to"})
            if table.empty:
                page.text(f"{contrast}: no significant pair of parcels.")
            else:
                caption = f"{contrast}: significant pairs, corrected over all pairs of parcels."
                page.table(table.iloc[np.argsort(-table["t"].abs())], caption, limit=30)
                warn_beside(page, contrast, f"{metric} between parcels")
        for condition in page.some(results.conditions, _MOST_CONDITIONS, "conditions"):
            caption = "The group's mean." + " Arrows point from the leader." * (
                METRICS[metric].is_directed
            )
            page.figure(figures.parcel_coupling, condition, band, caption=caption, **which)


def methods(results: Results, cite: Citations) -> Iterator[str]:
    if results.parcel_metrics:
        yield (
            "In each subject, a parcel was represented by its source with the most band power "
            "relative to projected noise, over all conditions. Between these sources we computed "
            f"{cited_metrics(results.parcel_metrics, cite)}."
        )
    if results.parcel_metrics and results.contrasts:
        yield (
            "Contrasts between parcels were tested by permutation, and corrected over pairs by "
            f"the largest t {cite('Nichols and Holmes, 2002')}."
        )
