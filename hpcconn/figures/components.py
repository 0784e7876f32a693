"""Every ICA component of a recording, so that one that the cleaning missed can be seen."""

from __future__ import annotations

import mne
import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from hpcconn import outputs as out
from hpcconn.figures.canvas import COLOURS, SIGNED, new_figure, nothing_to_draw, public
from hpcconn.figures.sensor_maps import flat_maps
from hpcconn.recordings.raw import sensor_names
from hpcconn.recordings.signal_space import read_header_bytes, sensor_positions
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults

# One pair of axes holds all panels, since 120 would take seconds to draw. Lengths are in rows.
_COLUMNS, _COLUMN_WIDTH, _ROW_INCHES = 2, 8.0, 0.55
_MAP, _SPECTRUM, _COURSE = (0.95, 1.85), (2.0, 3.6), (3.8, 7.8)  # from left to right
_HEIGHT = 0.8
_PIXELS = 40
_DECIBELS = 30
_GRID_STEP = 10  # Hz


@public
def ica_components(results: SharedResults, subject: str | None = None) -> Figure:
    """Each component's map, spectrum and time course. Removed components are orange."""
    stored = reader(results)
    subject = stored.recording(subject)
    title = "ICA components", subject
    found = stored.read_all(out.COMPONENTS, subject)
    if not found or not found[0]:
        return nothing_to_draw("These results have no components to show.", *title)
    looks, cleaning = found[0], stored.read(out.CLEANING, subject)
    removed, count = dict(cleaning["removed"]), len(looks["spectra"])
    n_rows = -(-count // _COLUMNS)
    figure = new_figure(_ROW_INCHES * n_rows + 0.9, *title)
    axes = figure.add_subplot(xlim=(0, _COLUMNS * _COLUMN_WIDTH), ylim=(-n_rows + 0.5, 1.0))
    axes.set_axis_off()
    places = np.array([(_COLUMN_WIDTH * (n // n_rows), -(n % n_rows)) for n in range(count)])
    colours = [COLOURS[0] if number in removed else "0.15" for number in range(count)]

    maps = _maps(read_header_bytes(cleaning["info"]), stored.read(out.ICA, subject)["mixing"])
    for number, (x, y) in enumerate(places):
        name = f"{number}\n{removed.get(number, '')}".strip()
        axes.text(x + 0.45, y, name, color=colours[number], fontsize=8, ha="center", va="center")
        extent = (x + _MAP[0], x + _MAP[1], y - 0.45, y + 0.45)
        axes.imshow(maps[number], SIGNED, vmin=-1, vmax=1, extent=extent, origin="lower")
    _spectra(axes, places, looks["frequencies"], looks["spectra"], colours)
    courses = looks["excerpts"] / np.abs(looks["excerpts"]).max(axis=1, keepdims=True)
    _lines(axes, places, np.linspace(*_COURSE, courses.shape[1]), courses / 2, colours, 0.4)
    headings = {
        _MAP: "Map",
        _SPECTRUM: f"0 to {looks['frequencies'].max(initial=0):.0f} Hz",
        _COURSE: f"{courses.shape[1] / looks['sfreq']:.0f} s of its time course",
    }
    for left in _COLUMN_WIDTH * np.arange(_COLUMNS):
        for span, heading in headings.items():
            axes.text(left + np.mean(span), 0.7, heading, fontsize=8, ha="center")
    return figure


def _maps(info: mne.Info, mixing: np.ndarray) -> np.ndarray:
    """(component, y, x) from -1 to 1, and NaN outside the sensors."""
    names = sensor_names(info, good=True)
    types = np.array(info.get_channel_types(names))
    points, values = flat_maps(sensor_positions(info, names), mixing, types)
    line = np.linspace(-1, 1, _PIXELS) * np.abs(points).max()
    images = scipy.interpolate.griddata(points, values, tuple(np.meshgrid(line, line)), "cubic")
    return np.moveaxis(images / np.abs(values).max(axis=0), -1, 0)


def _spectra(
    axes: Axes, places: np.ndarray, frequencies: np.ndarray, spectra: np.ndarray, colours: list[str]
) -> None:
    if not len(frequencies):
        return
    top = frequencies[-1]
    decibels = 10 * np.log10(spectra / spectra.max(axis=1, keepdims=True))
    heights = np.maximum(decibels / _DECIBELS, -1) + 0.5
    for mark in np.interp(np.arange(0, top + 0.1, _GRID_STEP), [0, top], _SPECTRUM):
        ends = np.tile([-0.5, 0.5], (len(places), 1))
        _lines(axes, places, np.full(2, mark), ends, ["0.85"], 0.5)
    _lines(axes, places, np.interp(frequencies, [0, top], _SPECTRUM), heights, colours, 0.8)


def _lines(
    axes: Axes,
    places: np.ndarray,
    x: np.ndarray,
    heights: np.ndarray,
    colours: list[str],
    width: float,
) -> None:
    """A line at each of `places`. `heights` is (place, x), from -0.5 to 0.5."""
    points = np.stack(np.broadcast_arrays(x, _HEIGHT * heights), axis=-1) + places[:, None]
    lines = LineCollection(list(points), colors=colours, linewidths=width, rasterized=True)
    axes.add_collection(lines, autolim=False)
