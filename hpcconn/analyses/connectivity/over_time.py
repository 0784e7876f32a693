"""Two parcels' connectivity by window and band: the conditions' means, and the contrasts' tests."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.results import ConnectivityResults, parcel_test
from hpcconn.errors import InputError
from hpcconn.figures.canvas import colour_scale, new_figure, public, short
from hpcconn.methods.metrics.table import METRICS
from hpcconn.results.reader import Measure, narrowed, of_conditions, reader
from hpcconn.results.tests import ParcelTest

_NOT_TESTED = "0.85"
_LEAST_SCALE = 5  # of t, so that chance stays pale
_Pair = tuple[int, int]


def _group_means(results: ConnectivityResults, metric: str) -> np.ndarray:
    """(condition, band, window, parcel, parcel)"""

    def group_mean(band: str, window: str) -> xr.DataArray:
        """A condition at a time: all subjects' tables together can take gigabytes."""
        views = (of_conditions(narrowed(results, band, window), [c]) for c in results.conditions)
        return xr.concat(
            [v.parcel_connectivity(metric).mean("subject") for v in views], "condition"
        )

    bands = reader(results).connectivity_bands
    rows = [xr.concat([group_mean(b, w) for w in results.windows], "window") for b in bands]
    return xr.concat(rows, "band").values


def _clearest(tests: list[ParcelTest]) -> _Pair:
    def best(test: ParcelTest) -> tuple[float, float, int]:
        p_value = np.nan_to_num(test.stored["p_value"], nan=np.inf).ravel()
        size = np.nan_to_num(np.abs(test.stored["t"])).ravel()
        cell = np.lexsort((-size, p_value))[0]
        return p_value[cell], -size[cell], cell

    return divmod(min(map(best, tests))[2], len(tests[0].stored["t"]))


def _draw_test(axes: Axes, tests: list[ParcelTest], pair: _Pair) -> None:
    """One contrast's `tests`, of each band and window."""
    stored = reader(tests[0].results)
    t = np.full((len(stored.connectivity_bands), len(stored.windows)), np.nan)
    for test in tests:
        row, column = (
            stored.connectivity_bands.index(test.span[0]),
            stored.windows.index(test.span[1]),
        )
        t[row, column] = test.stored["t"][pair]
        if test.is_significant[pair]:
            axes.plot(column, row, "o", color="k", markeredgecolor="w")
    cmap, norm = colour_scale(np.append(t, [0, _LEAST_SCALE]), signed=tests[0].is_signed)
    image = axes.imshow(t, cmap=cmap, norm=norm, origin="lower", aspect="auto")
    axes.set_facecolor(_NOT_TESTED)
    axes.figure.colorbar(image, ax=axes, label=tests[0].statistic, pad=0.015, aspect=8)


@public
def connectivity_over_time(
    results: ConnectivityResults,
    parcels: tuple[str, str] | None = None,
    *,
    metric: str | None = None,
) -> Figure:
    """Each condition's group mean by window and band, over the pairs between two `parcels`.

    Below them are each contrast's t values from `results.parcel_test`, dotted where significant.
    By default, the parcels with the clearest test, or else those whose mean varies most.
    """
    if not results.windows:
        raise InputError("These results have one window. Set spectra.windows or spectra.sliding.")
    stored = reader(results)
    metric, names = stored.metric(metric), stored.read(out.ATLAS)["names"]
    means = _group_means(results, metric)
    tests = {
        name: [parcel_test(results, name, Measure(metric, *s)) for s in stored.spans_of(name)]
        for name in results.contrasts
    }
    if parcels is not None:
        first, second = (names.index(stored.choose("parcel", name, names)) for name in parcels)
    elif tests:
        first, second = _clearest([test for each in tests.values() for test in each])
    else:
        spread = np.ptp(np.nan_to_num(means), axis=2).max(axis=(0, 1))
        first, second = divmod(int(spread.argmax()), len(names))
    values, titles = means[..., first, second], [*results.conditions, *tests]
    link = "to" if METRICS[metric].is_directed else "and"
    figure = new_figure(1.2 + 1.2 * len(titles), f"{metric}, {names[first]} {link} {names[second]}")
    rows = figure.subplots(len(titles), squeeze=False, sharex=True)[:, 0]
    cmap, norm = colour_scale(values)
    for axes, by_band in zip(rows, values, strict=False):
        image = axes.imshow(by_band, cmap=cmap, norm=norm, origin="lower", aspect="auto")
    figure.colorbar(image, ax=rows[: len(values)], label=metric, pad=0.015, aspect=8 * len(values))
    for axes, of_contrast in zip(rows[len(values) :], tests.values(), strict=True):
        _draw_test(axes, of_contrast, (first, second))
    for axes, title in zip(rows, titles, strict=True):
        axes.set_yticks(range(values.shape[1]), [*map(short, stored.connectivity_bands)])
        axes.set_title(short(title, 80), loc="left", fontsize=10)
    shown = range(0, len(results.windows), -(-len(results.windows) // 6))
    rows[-1].set_xticks(shown, [short(results.windows[index], 18) for index in shown])
    return figure
