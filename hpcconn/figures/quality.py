"""What a subject's recording looks like, and what preprocessing did to it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcconn import outputs as out
from hpcconn.figures.canvas import COLOURS, GREY, SENSOR_UNITS, SIGNED, new_figure, public, short
from hpcconn.figures.sensor_maps import flat_maps
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.store.arrays import Arrays

_FATES = ("amplitude", "bad_segment", "override", "outside")
_PLACES = 6  # for components, or as many as were removed
_MOST_PATTERNS = 12
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@public
def subject_quality(results: SharedResults, subject: str | None = None) -> Figure:
    """Sensor spectra, dropped trials, coregistration and the removed ICA components."""
    store = reader(results)
    subject = store.recording(subject)
    stored, sensors = store.read(out.QUALITY, subject), store.read(out.SENSORS, subject)
    rows = [{"cause": "", **row} for row in stored["decisions"] if row["type"] == "trial"]
    trials = pd.DataFrame(rows)
    removed = stored.get("components", [])[:_MOST_PATTERNS]
    figure = new_figure(4.8 if removed else 3.0, "Recording and preprocessing", subject)
    parts: Any = figure.subfigures(2, 1, height_ratios=[3, 2]) if removed else [figure]
    panels = iter(
        parts[0].subplots(1, 1 + ("spectra" in stored) + bool(len(trials)), squeeze=False)[0]
    )
    types = np.array(stored["channel_types"])
    if "spectra" in stored:
        _spectra(next(panels), stored["frequencies"], stored["spectra"], types)
    if len(trials):
        _trials(next(panels), trials)
    head = None if store.study.anatomy.forward else store.read(out.COREGISTRATION, subject)
    _head(next(panels), sensors["position"], head)
    if removed:
        panels = iter(parts[1].subplots(1, max(_PLACES, len(removed))))
        for (number, cause), pattern in zip(removed, stored["patterns"], strict=False):
            _pattern(axes := next(panels), sensors["position"], pattern, types)
            axes.set_title(f"Component {number}\n{cause}", fontsize=9)
        for axes in panels:
            axes.remove()
    return figure


def _power_of_ten(value: float, _: float) -> str:
    """As plain text: matplotlib's formulas take longer to set than the rest of the panel."""
    exponent = round(np.log10(value))
    if not np.isclose(value, 10.0**exponent, atol=0):
        return f"{value:g}"
    return "10" + str(exponent).translate(_RAISED)


def _spectra(axes: Axes, frequencies: np.ndarray, spectra: np.ndarray, types: np.ndarray) -> None:
    for (kind, (scale, unit)), colour in zip(SENSOR_UNITS.items(), COLOURS, strict=False):
        if kind in types:
            amplitude = scale * np.sqrt(spectra[types == kind, 1:])
            low, middle, high = np.percentile(amplitude, [0, 50, 100], axis=0)
            axes.fill_between(frequencies[1:], low, high, color=colour, alpha=0.2, lw=0)
            axes.semilogy(frequencies[1:], middle, color=colour, label=f"{unit}/√Hz")
            axes.set_ylim(bottom=min(axes.get_ylim()[1] / 10, np.median(middle[:10]) / 1e3))
    axes.minorticks_off()
    axes.yaxis.set_major_formatter(_power_of_ten)
    axes.set_xlabel("Frequency (Hz)")
    axes.set_title("Sensor spectra: median, range", fontsize=10)
    axes.legend(frameon=False, fontsize=8)


def _trials(axes: Axes, trials: pd.DataFrame) -> None:
    labels = list(trials["run"].unique())
    for cause, colour in [("", GREY), *zip(_FATES, COLOURS, strict=False)]:
        if len(of_cause := trials[trials["cause"] == cause]):
            rows = [labels.index(run) for run in of_cause["run"]]
            name = f"{cause.replace('_', ' ') or 'kept'} ({len(of_cause)})"
            axes.plot(
                of_cause["onset"], rows, "|", color=colour, ms=10, mew=1 + bool(cause), label=name
            )
    axes.set_yticks(range(len(labels)), [short(label, 10) for label in labels])
    axes.set(ylim=(len(labels) - 0.5, -0.5 - 0.4 * len(labels)), xlabel="Time (s)", ylabel="Run")
    axes.set_title("Trials", fontsize=10)
    axes.legend(frameon=False, fontsize=8, ncols=2, loc="upper center", columnspacing=0.5)


def _head(axes: Axes, sensors: np.ndarray, head: Arrays | None) -> None:
    layers = [("Sensors", sensors, COLOURS[1], "s", 2)]
    if head:
        layers += [("Scalp", head["scalp"], "0.75", ".", 2)]
        layers += [("Digitised", head["shape"], COLOURS[0], ".", 3)]
    for name, points, colour, marker, size in layers:
        if len(points):
            y, z = 100 * points[:, 1:].T
            axes.plot(y, z, marker, color=colour, ms=size, mew=0, label=name, rasterized=True)
    axes.set(aspect="equal", xlabel="y, to the front (cm)", ylabel="z, upwards (cm)")
    axes.set_title("Head and sensors", fontsize=10)
    axes.legend(edgecolor="none", fontsize=7, markerscale=2, loc="lower left", handletextpad=0)


def _pattern(axes: Axes, positions: np.ndarray, pattern: np.ndarray, types: np.ndarray) -> None:
    points, values = flat_maps(positions, pattern[:, None], types)
    limit = np.abs(values).max()
    x, y = points.T
    axes.tripcolor(
        x, y, values[:, 0], shading="gouraud", cmap=SIGNED, vmin=-limit, vmax=limit, rasterized=True
    )
    axes.set_aspect("equal")
    axes.set_axis_off()
