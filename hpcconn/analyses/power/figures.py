"""Power maps, their contrasts and their test."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from hpcconn.analyses.power.results import PowerResults, is_difference, one_contrast, power_test
from hpcconn.figures.canvas import band_title, public
from hpcconn.figures.cortex import source_maps
from hpcconn.figures.tests import map_test
from hpcconn.results.reader import reader
from hpcconn.results.views import narrowed


def _part(
    results: PowerResults, band: str | None, window: str | None, subject: str | None
) -> tuple[PowerResults, tuple[str, ...]]:
    """One band and window, and their title."""
    band, window = reader(results).choose("band", band), reader(results).choose("window", window)
    subject = subject and reader(results).choose("subject", subject)
    who = subject or (results.subjects[0] if len(results.subjects) == 1 else "grand average")
    title = band_title(band, reader(results).study.bands[band]), window, who
    return narrowed(results, band, window, subject), title


@public
def power_map(
    results: PowerResults,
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
    results: PowerResults,
    contrast: str | None = None,
    band: str | None = None,
    *,
    window: str | None = None,
    subject: str | None = None,
) -> Figure:
    """`results.power_contrast` of one subject, or by default of the group."""
    stored = reader(results)
    contrast = stored.choose("contrast", contrast)
    part, title = _part(results, band, stored.window(window, contrast), subject)
    values = one_contrast(results, contrast, part.bands[0], reader(part).windows[0], subject)
    asked = stored.study.contrasts[contrast]
    weights = stored.contrasts[contrast]["weights"]
    subtracts = bool(asked.windows) or (len(weights) > 1 and min(weights.values()) < 0)
    is_between = bool(asked.column) and not subject
    if asked.windows:
        unit = f"% of {asked.reference}"
    elif is_between and not is_difference(weights):
        unit = "% more power"
    elif stored.study.baseline:
        unit = "% of baseline"
    else:
        unit = "% of mean power" if subtracts else "Arbitrary units"
    values = 100 * values if unit.startswith("%") else values
    if is_between:
        groups = " against ".join(asked.groups or ())
        unit += f",\n{groups}" if groups else f",\nfor each unit of {asked.column}"
        title = title[:2]
    return source_maps(
        results, {"": values}, unit, "Power", contrast, *title, signed=subtracts or is_between
    )


@public
def power_test_map(
    results: PowerResults,
    contrast: str | None = None,
    band: str | None = None,
    *,
    window: str | None = None,
) -> Figure:
    """The t values of `results.power_test`, and below them those of its significant clusters."""
    test = power_test(results, contrast, band, window)
    return map_test(
        test, "Log power", test.contrast, *_part(results, band, test.span[1], None)[1][:2]
    )
