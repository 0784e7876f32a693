"""Parcels' spectra, their fits and their tests, and the subjects' own peaks."""

from collections.abc import Collection, Iterator
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from hpcconn import outputs as out
from hpcconn.analyses.rhythms.outputs import (
    LEAST_R_SQUARED,
    MOST_NOISE,
    QUALITY,
    RHYTHM_CONFOUNDS,
    RHYTHM_TEST,
    RHYTHMS,
    TESTED,
    rhythm_spans,
)
from hpcconn.analyses.rhythms.settings import RhythmSettings
from hpcconn.errors import InputError
from hpcconn.outputs.cautions import Caution
from hpcconn.results.cautions import name_some
from hpcconn.results.feature_findings import of_parcels
from hpcconn.results.findings import Outcome
from hpcconn.results.labelled import Features
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.results.tests import ParcelTest
from hpcconn.results.views import of_windows

_FEW_PARCELS = 0.1  # of all: in more than these, a peak is no chance


class RhythmResults(SharedResults):
    def spectrum(self) -> xr.DataArray:
        """(subject, condition, [window,] parcel, frequency): power density, in (A m)²/Hz.

        It is the mean over a parcel's minimum-norm sources, and so is lower in deep parcels.
        """
        return by_parcel(self, "spectrum").assign_attrs(units="(A m)²/Hz")

    def rhythms(self) -> xr.Dataset:
        """specparam's fit of each `spectrum`, by (subject, condition, [window,] parcel).

        exponent and offset: log10 power is offset - exponent * log10(frequency), apart from peaks.
        peak_frequency (Hz) and peak_power (log10, over the aperiodic part): of the highest peak in
        `rhythms.peak_range`; NaN where none stands out. least_peak: the height that one needed.
        lower_peak: the frequency of a higher peak in the octave below that range; NaN if none.
        r_squared and error (mean absolute, in log10): of the fit. noise_share: an estimate of the
        sensor noise's part in the top quarter of the range, where it flattens the exponent.
        """
        every = (TESTED | QUALITY).items()
        return xr.Dataset({n: by_parcel(self, n).assign_attrs(long_name=w) for n, w in every})

    def rhythm_test(self, contrast: str | None = None, *, window: str | None = None) -> xr.Dataset:
        """t, effect_size and p_value (metric, parcel), each metric corrected over the parcels.

        The metrics are exponent, offset, peak_frequency and peak_power. n_with_peak (parcel) counts
        the subjects with a peak in all that is compared. A missing peak has a power of 0. Its
        frequency counts as no difference within a subject, and between subjects it leaves the
        parcel untested (NaN).
        """
        contrast = self._choose("contrast", contrast)
        window = self._reader.window(window, contrast)
        tests = [rhythm_test(self, contrast, metric, window).dataset for metric in TESTED]
        has_peak = compared(self, contrast, window, "peak_power").notnull()
        count = has_peak.all(set(has_peak.dims) - {"subject", "parcel"}).sum("subject")
        return xr.concat(tests, pd.Index(list(TESTED), name="metric")).assign(n_with_peak=count)

    def peaks(self) -> pd.DataFrame:
        """A row for each subject and each band `around_peak`: the peak, low and high, in Hz.

        height is the peak's, in log10 over the aperiodic part; NaN for one of `spectra.peaks`.
        All are NaN for a subject who has no peak.
        """
        if not (bands := self._reader.study.own_bands):
            raise InputError(
                "These results have no band around a peak. Add one to spectra.bands, as in "
                "alpha = { around_peak = [-2, 2] }, and run again."
            )
        rows = []
        for subject, band in product(self.subjects, bands):
            peak = self._read(out.PEAK, subject)
            limits = [np.nan, np.nan]
            if "frequency" in peak:
                limits = self._read(out.OWN_BAND, subject, band)["limits"]
            frequency, height = (peak.get(name, np.nan) for name in ("frequency", "height"))
            rows.append((subject, band, frequency, *limits, height))
        return pd.DataFrame(rows, columns=["subject", "band", "peak", "low", "high", "height"])


def settings_of(results: SharedResults) -> RhythmSettings | None:
    return reader(results).study.section(RhythmSettings)


def _require(results: SharedResults) -> None:
    if settings_of(results) is None:
        raise InputError("These results have no rhythms. Add a [rhythms] section, and run again.")


def by_parcel(results: SharedResults, item: str) -> xr.DataArray:
    """(subject, condition, [window,] parcel, [frequency]) of one of the items of `RHYTHMS`."""
    _require(results)
    stored = reader(results)
    values = np.swapaxes(
        [
            [stored.by_condition(RHYTHMS, item, s, w) for w in stored.windows]
            for s in stored.subjects
        ],
        *(1, 2),
    )
    axes: dict[str, Collection[object]] = {
        "subject": stored.subjects,
        "condition": stored.conditions,
        "window": stored.windows,
        "parcel": stored.read(out.ATLAS)["names"],
    }
    if values.ndim > len(axes):
        first = stored.read(RHYTHMS, stored.recordings[0], stored.windows[0])
        axes["frequency"] = first["frequencies"]
    return results._labelled(values, axes, item)


def in_window(results: SharedResults, item: str, window: str) -> xr.DataArray:
    """(subject, condition, parcel, [frequency])"""
    values = by_parcel(of_windows(results, [window]), item)
    return values.squeeze("window", drop=True) if window else values


def compared(results: SharedResults, contrast: str, window: str, item: str) -> xr.DataArray:
    """`by_parcel`, of the subjects, conditions and windows that a contrast compares."""
    stored, model = reader(results), reader(results).contrasts[contrast]
    values = by_parcel(of_windows(results, stored.compared_windows(contrast, window)), item)
    return values.sel(subject=list(model["subjects"]), condition=list(model["weights"]))


def group_mean(values: xr.DataArray) -> xr.DataArray:
    """Over the subjects who have a value; NaN where under half have one.

    As in the test, a missing peak has a power of zero, unless everybody's is missing.
    """
    if values.name == "peak_power":
        return values.fillna(0).mean("subject").where(values.count("subject") > 0)
    count = values.count("subject")
    return values.sum("subject") / count.where(2 * count >= values.sizes["subject"])


def on_sources(results: SharedResults, values: xr.DataArray) -> np.ndarray:
    """(parcel,) -> (source,), with NaN outside the parcels."""
    return np.append(values.values, np.nan)[reader(results).read(out.ATLAS)["parcel"]]


def doubts(r_squared: xr.DataArray, noise_share: xr.DataArray) -> Iterator[str]:
    """Of the subjects in whom most parcels of some condition or window are in doubt."""

    def named(is_doubtful: xr.DataArray) -> str:
        in_most = (is_doubtful.sum("parcel") > r_squared.notnull().sum("parcel") / 2).values
        subjects = r_squared["subject"].values[in_most.reshape(len(in_most), -1).any(axis=1)]
        return name_some(subjects.tolist()) if len(subjects) else ""

    if subjects := named(r_squared < LEAST_R_SQUARED):
        yield (
            f"most fits of the spectra have an R² below {LEAST_R_SQUARED:g} in {subjects}, as with "
            "few trials, muscle or a bend. Look at figures.parcel_spectra, and narrow "
            "rhythms.range or use study.exclude"
        )
    if subjects := named(noise_share > MOST_NOISE):
        yield (
            f"sensor noise or muscle is over {MOST_NOISE:.0%} of the power at the top of "
            f"rhythms.range in {subjects}, so their exponents are too low, and a change of offset "
            "can pass for one of exponent. Lower the end of rhythms.range"
        )


def slowed(lower_peak: xr.DataArray, peak_power: xr.DataArray) -> Iterator[str]:
    """Of the subjects in whom, in some condition or window, most peaks lie below the range."""
    has_lower = lower_peak.notnull()
    n_lower, n_with_any = (
        each.sum("parcel") for each in (has_lower, has_lower | peak_power.notnull())
    )
    is_slowed = (2 * n_lower > n_with_any) & (n_lower > _FEW_PARCELS * lower_peak.sizes["parcel"])
    subjects = is_slowed["subject"][is_slowed.any(set(is_slowed.dims) - {"subject"})]
    if len(subjects):
        yield (
            f"the highest peak of {name_some(subjects.values.tolist())} lies below "
            f"rhythms.peak_range, near {float(lower_peak.sel(subject=subjects).median()):.1f} Hz. "
            "A rhythm that has slowed then reads as one that is lost. Start peak_range lower"
        )


class RhythmTest(ParcelTest):
    @property
    def cautions(self) -> list[str]:
        stored = reader(self.results).read(RHYTHM_CONFOUNDS, self.contrast)["cautions"]
        about = self.contrast, self.tested.name, self.span
        found = [each.text for each in map(Caution.from_json, stored) if each.bears_on(*about)]
        which = self.results, self.contrast, self.span[1]
        if self.tested.name in ("exponent", "offset"):
            found += doubts(compared(*which, "r_squared"), compared(*which, "noise_share"))
        else:
            found += slowed(compared(*which, "lower_peak"), compared(*which, "peak_power"))
        return super().cautions + found


def rhythm_test(results: SharedResults, contrast: str, metric: str, window: str) -> RhythmTest:
    _require(results)
    tested = Features("parcels", metric)
    return RhythmTest.read(results, RHYTHM_TEST, (contrast, metric), ("", window), tested)


def every_test(results: SharedResults) -> Iterator[RhythmTest]:
    for contrast in results.contrasts if settings_of(results) else ():
        for (_, window), metric in product(rhythm_spans(reader(results).study, contrast), TESTED):
            yield rhythm_test(results, contrast, metric, window)


def findings(results: SharedResults) -> Iterator[Outcome]:
    for test in every_test(results):
        yield of_parcels(test, "rhythms")
