"""python -m tests.truth [eeg]: a truth table of docs/validation.md. It fails if a row does."""

import sys
import tempfile
from itertools import groupby, product
from pathlib import Path

import mne
import numpy as np

from tests.simulated.eeg import CLINICAL, DENSE
from tests.truth.group import write_group
from tests.truth.table import METRICS, Truth

BEAMFORMERS, POWER_ORIENTATIONS = ("dics", "lcmv"), ("max-power", "trace", "normal")


EEG_POWER = [("inverse", "lcmv"), ("inverse", "mne"), ("orientation", "trace")]
EEG_POWER += [("orientation", "normal"), ("normalization", "unit-noise-gain")]
EEG_LINKS = [("inverse", "lcmv"), ("inverse", "mne"), ("common_filter", False)]
EEG_LINKS += [("orientation", each) for each in ("tangential", "principal", "normal")]


def power_rows(truth):
    for inverse, normalization, orientation in product(
        BEAMFORMERS, ("leadfield", "unit-noise-gain"), POWER_ORIENTATIONS
    ):
        yield truth.power(inverse=inverse, normalization=normalization, orientation=orientation)
    for depth, orientation in product((0, 0.8), POWER_ORIENTATIONS):
        yield truth.power(inverse="mne", depth=depth, orientation=orientation)
    for method in ("morlet", "fourier"):
        yield truth.power({"method": method})


def connectivity_rows(truth):
    for inverse, common, orientation in product(
        (*BEAMFORMERS, "mne"), (False, True), ("tangential", "principal", "normal")
    ):
        yield from truth.connectivity(
            inverse=inverse, common_filter=common, orientation=orientation
        )


def eeg_rows(folder):
    """(recordings, power rows, connectivity rows): the defaults, and more with one cap."""
    for cap, is_radial in ((DENSE, True), (DENSE, False), (CLINICAL, True)):
        name = f"{len(cap)} electrodes, {'radial' if is_radial else 'tangential'}"
        (own := folder / name).mkdir()
        truth = Truth(own, write_group(own, cap=cap, is_radial=is_radial), "eeg")
        power, links = [truth.power()], truth.connectivity()
        if cap is DENSE and is_radial:
            power += [truth.power(**{key: value}) for key, value in EEG_POWER]
            for key, value in EEG_LINKS:
                links += truth.connectivity(METRICS[:3], **{key: value})
        yield name, power, links


def errors(row):
    def word(error):
        return (
            "reversed" if np.isnan(error) else "missed" if np.isinf(error) else f"{1e3 * error:.0f}"
        )

    text = ", ".join(map(word, row.errors.values()))
    return text if row.passes else f"**{text}**"


def settings(row):
    return (
        ", ".join(f"{key} {value}" for key, value in row.settings.items() if key != "metric")
        or "default"
    )


def line(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def power_table(rows):
    line("`[power]`", "Source, rise (mm)", "Null p", "Over the baseline")
    line(*["---"] * 4)
    for name, row in rows:
        line(name, errors(row), f"{row.null_p[0]:.2f}", f"{row.baseline_ratio:.3f}")
    print()


def link_table(rows):
    line("`[connectivity]`", *(f"`{metric}`" for metric in METRICS), "Least null p")
    line(*["---"] * (len(METRICS) + 2))
    for name, group in groupby(rows, lambda each: each[0]):
        own = [row for _, row in group]
        cells = [*map(errors, own), *[""] * (len(METRICS) - len(own))]
        line(name, *cells, f"{min(min(row.null_p) for row in own):.3f}")
    print()


def main(kind="meg"):
    mne.set_log_level("error")
    with tempfile.TemporaryDirectory() as folder:
        if kind == "eeg":
            groups = [(f"{name}: ", *rows) for name, *rows in eeg_rows(Path(folder))]
        else:
            truth = Truth(Path(folder), write_group(Path(folder)))
            groups = [("", list(power_rows(truth)), list(connectivity_rows(truth)))]
    power_table((name + settings(row), row) for name, power, _ in groups for row in power)
    link_table((name + settings(row), row) for name, _, links in groups for row in links)
    rows = [row for _, power, links in groups for row in power + links]
    null_p = np.concatenate([row.null_p for row in rows])
    print(f"{np.sum(null_p <= 0.05)} of the {len(null_p)} null tests have p <= 0.05.")
    if silent := [row.settings for row in rows if not (row.passes or row.is_warned_of)]:
        sys.exit(f"These fail, and the findings do not warn of it: {silent}")


if __name__ == "__main__":
    main(*sys.argv[1:])
