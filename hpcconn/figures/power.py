"""Power maps and cross-spectral densities."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from hpcconn import outputs as out
from hpcconn.figures.canvas import WIDTH, new_figure, public, short
from hpcconn.figures.cortex import source_maps
from hpcconn.recordings.signal_space import read_header_bytes
from hpcconn.results import Results
from hpcconn.results.reader import narrowed, reader

_CSD_UNITS = {"grad": (1e26, "(fT/cm)²/Hz"), "mag": (1e30, "fT²/Hz"), "eeg": (1e12, "µV²/Hz")}


def _band_title(results: Results, band: str) -> str:
    low, high = reader(results).study.bands[band]
    return f"{band} ({low:g} to {high:g} Hz)"


def _part(
    results: Results, band: str | None, window: str | None, subject: str | None
) -> tuple[Results, tuple[str, ...]]:
    """One band and window, and their title."""
    band, window = reader(results).choose("band", band), reader(results).choose("window", window)
    subject = subject and reader(results).choose("subject", subject)
    who = subject or (results.subjects[0] if len(results.subjects) == 1 else "grand average")
    return narrowed(results, band, window, subject), (_band_title(results, band), window, who)


@public
def power_map(
    results: Results,
    band: str | None = None,
    *,
    window: str | None = None,
    subject: str | None = None,
    conditions: Sequence[str] | None = None,
) -> Figure:
    """A row for each of `conditions`: one subject's power, or by default the grand average."""
    part, title = _part(results, band, window, subject)
    power = part.power(average=True)
    decibels = power.copy(data=10 * np.log10(power.values / np.nanmax(power.values)))
    names = [reader(results).choose("condition", name) for name in conditions or results.conditions]
    maps = {name: decibels.sel(condition=name).values.ravel() for name in names}
    return source_maps(results, maps, "dB re largest", "Power", *title, signed=False)


@public
def power_contrast_map(
    results: Results,
    contrast: str | None = None,
    band: str | None = None,
    *,
    window: str | None = None,
    subject: str | None = None,
) -> Figure:
    """`results.power_contrast` of one subject, or by default of the grand averages."""
    contrast = reader(results).choose("contrast", contrast)
    part, title = _part(results, band, window, subject)
    values = part.power_contrast(contrast, average=True).values.ravel()
    weights = reader(results).contrasts[contrast]["weights"]
    is_difference = min(weights.values()) < 0
    if reader(results).study.baseline:
        values, unit = 100 * values, "% of baseline"
    elif is_difference:
        values, unit = 100 * values, "% of mean power"
    else:
        unit = "Arbitrary units"
    return source_maps(results, {"": values}, unit, "Power", contrast, *title, signed=is_difference)


@public
def power_test_map(
    results: Results,
    contrast: str | None = None,
    band: str | None = None,
    *,
    window: str | None = None,
) -> Figure:
    """The t values of `results.power_test`, and below them those of its significant clusters."""
    contrast = reader(results).choose("contrast", contrast)
    test = results.power_test(contrast, band, window=window)
    significant = test["p_value"] <= reader(results).alpha
    maps = {
        "All sources" if significant.any() else "No cluster is significant": test["t"].to_numpy()
    }
    if significant.any():
        maps["Significant clusters"] = test["t"].where(significant).to_numpy()
    title, unit = _part(results, band, window, None)[1][:2], reader(results).statistic(contrast)
    return source_maps(results, maps, unit, "Log power", contrast, *title, signed=unit == "t")


def _sensor_type(results: Results, subject: str) -> str:
    """As MNE has it, by the unit: axial gradiometers are "mag"."""
    sensors = reader(results).read(out.SENSORS, reader(results).recording(subject))
    info = read_header_bytes(sensors["info"])
    return "+".join(info.get_channel_types(sensors["channels"], unique=True))


@public
def csd_matrices(
    results: Results,
    subject: str | None = None,
    condition: str | None = None,
    *,
    window: str | None = None,
    bands: Sequence[str] | None = None,
) -> Figure:
    """The magnitude of one subject's CSD in each of `bands`, by default all.

    Sensors of two types have no common unit, and are shown as coherency.
    """
    subject = reader(results).choose("subject", subject)
    condition, window = (
        reader(results).choose("condition", condition),
        reader(results).choose("window", window),
    )
    names = [reader(results).choose("band", band) for band in bands or results.bands or [""]]
    n_columns = min(3, len(names))
    n_rows = -(-len(names) // n_columns)
    height = 0.5 + n_rows * (2.4 if n_columns == 3 else 3.5)
    figure = new_figure(
        height, "CSD", subject, condition, window, width=5.5 if n_columns == 1 else WIDTH
    )
    factor, unit = _CSD_UNITS.get(_sensor_type(results, subject), (None, "|Coherency|"))
    for index, band in enumerate(names):
        csd = narrowed(results, band, window).csd(subject).sel(condition=condition)
        values = np.abs(csd.values.reshape(csd.shape[-2:]))
        values *= factor or np.outer(*2 * [np.maximum(values.diagonal(), 1e-100) ** -0.5])
        axes = figure.add_subplot(n_rows, n_columns, index + 1)
        # The diagonal would hide the rest.
        image = axes.imshow(values, vmin=0, vmax=np.quantile(values, 0.995), interpolation="none")
        axes.set_title(short(_band_title(results, band), 34), fontsize=10)
        ticks = [0, len(values) - 1]
        axes.set(xticks=ticks, yticks=ticks)
        axes.set_xlabel("Channel", labelpad=-8)
        axes.set_ylabel("Channel", labelpad=-16)
        figure.colorbar(image, ax=axes, label=unit, extend="max", shrink=0.85)
    return figure
