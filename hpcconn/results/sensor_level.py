"""Cross-spectra, evoked responses and time-frequency power at the sensors."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from hpcconn import outputs as out
from hpcconn.results.base import StoredResults
from hpcconn.store.arrays import Arrays


class SensorResults(StoredResults):
    def csd(self, subject: str | None = None, *, equalized: bool = False) -> xr.DataArray:
        """Complex (condition, band, [window,] channel_a, channel_b), after the projectors.

        With `equalized`, from only the trials that connectivity used.
        """
        subject, windows = self._choose("subject", subject), self._reader.windows
        self._choose("band", next(iter(self.bands), None), self.bands)
        item = "equalized_csd" if equalized else "csd"
        values = [
            [self._reader.by_condition(out.SPECTRA, item, subject, b, w) for w in windows]
            for b in self.bands
        ]
        channels = self._read(out.SENSORS, self._reader.recording(subject))["channels"]
        axes = {"condition": self.conditions, "band": self.bands, "window": windows}
        axes |= {"channel_a": channels, "channel_b": channels}
        return self._labelled(np.moveaxis(np.array(values), 2, 0), axes, "csd")

    def evoked(self, subject: str | None = None) -> xr.DataArray:
        """(condition, channel, time): the mean of all trials, after the projectors, in SI units."""
        return self._sensor_level(subject, "evoked", lambda stored: {"time": stored["times"]})

    def time_frequency(self, subject: str | None = None) -> xr.DataArray:
        """(condition, channel, frequency, time): the trials' mean wavelet power, as in MNE."""

        def axes(stored: Arrays) -> dict[str, np.ndarray]:
            return {"frequency": stored["frequencies"], "time": stored["times"][stored["points"]]}

        return self._sensor_level(subject, "power", axes)

    def _sensor_level(
        self, subject: str | None, item: str, axes: Callable[[Arrays], dict[str, np.ndarray]]
    ) -> xr.DataArray:
        """Where recordings' trials differ in length, what one lacks is NaN."""
        subject, arrays = self._choose("subject", subject), []
        channels = self._read(out.SENSORS, self._reader.recording(subject))["channels"]
        for part in self._reader.study.parts:
            stored = self._reader.sensor_level(part.label(subject, part.recording))
            labels = {"condition": list(part.conditions), "channel": channels} | axes(stored)
            arrays.append(self._labelled(stored[item].copy(), labels, item))
        if len(arrays) == 1:
            return arrays[0]
        return xr.concat(arrays, "condition", join="outer").sel(condition=self.conditions)
