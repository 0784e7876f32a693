"""The code in docs/results.md, and how far its numbers are from ours."""

import re
from functools import cache
from pathlib import Path

import mne
import numpy as np


@cache
def documented():
    """The functions that the page defines, by name."""
    page, names = (Path(__file__).parents[2] / "docs/results.md").read_text(), {}
    for text in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S):
        if "\ndef " in text:
            exec(text, names)
    return names


def csd_of(results):
    """MNE's estimator with the study's settings, for its only band."""
    spectra = results.settings["spectra"]
    [(low, high)], window = spectra["bands"].values(), spectra["window"] or (None, None)
    if spectra["method"] == "morlet":
        frequencies = np.arange(low, high + 0.1, 2)
        return lambda epochs: mne.time_frequency.csd_morlet(
            epochs, frequencies, *window, decim=spectra["decim"]
        ).mean()
    estimate = getattr(mne.time_frequency, f"csd_{spectra['method']}")
    return lambda epochs: estimate(epochs, low, high, *window).mean()


def power_error(results, subject, window=None):
    """The largest relative difference from MNE's DICS, or with a `window` from its LCMV."""
    arguments = results, subject, results.conditions, csd_of(results)
    if window:
        theirs = documented()["lcmv_power"](*arguments, window)
    else:
        theirs = documented()["dics_power"](*arguments)
    errors = []
    for condition, estimate in zip(results.conditions, theirs, strict=True):
        ours = results.source_estimate(results.power().sel(subject=subject, condition=condition))
        inside = np.isfinite(ours.data[:, 0])
        assert np.array_equal(np.hstack(ours.vertices)[inside], np.hstack(estimate.vertices))
        errors.append(np.abs(estimate.data / ours.data[inside] - 1).max())
    return np.max(errors)


def wpli_error(results, subject, condition, theirs):
    """The largest difference from `theirs` (parcel, parcel), over the parcels with a signal."""
    names = results.parcel_signals(subject, condition).ch_names
    ours = results.parcel_coupling("wpli").sel(subject=subject, condition=condition).squeeze("band")
    assert names == list(ours.dropna("parcel_a", how="all")["parcel_a"].values)
    difference = ours.sel(parcel_a=names, parcel_b=names).values - theirs
    return np.abs(difference[~np.eye(len(names), dtype=bool)]).max()
