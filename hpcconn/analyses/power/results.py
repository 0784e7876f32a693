"""Power maps, their contrasts and their test."""

from collections.abc import Collection, Iterator
from functools import partial, reduce

import numpy as np
import pandas as pd
import xarray as xr

from hpcconn.analyses.power.outputs import POWER, POWER_TEST, power_maps, power_name
from hpcconn.errors import InputError
from hpcconn.outputs import cautions
from hpcconn.results.feature_findings import of_map
from hpcconn.results.findings import Outcome
from hpcconn.results.labelled import Features
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.results.tests import MapTest
from hpcconn.results.views import narrowed, of_conditions, of_windows
from hpcconn.userfiles.textfiles import JsonObject


def log_power(results: SharedResults) -> Features:
    return Features("sources", f"log {power_name(reader(results).study)}", measure=cautions.POWER)


def is_difference(weights: dict[str, float]) -> bool:
    return bool(np.isclose(sum(weights.values()), 0))


def _slope(values: xr.DataArray, model: JsonObject) -> xr.DataArray:
    """The coefficient of the model's predictor in `values` (subject, ...), by least squares."""
    design = np.column_stack([model["predictor"], np.ones(len(values)), *model["covariates"]])
    by_subject = xr.DataArray(np.linalg.pinv(design)[0], dims="subject")
    return (values * by_subject).sum("subject", skipna=False)


class PowerResults(SharedResults):
    def power(self, *, average: bool = False) -> xr.DataArray:
        """(subject, condition, band, [window,] source); NaN for sources outside a subject's skull.

        With `average`, the grand average over subjects. With `power.relative`, each value is the
        band's share of that range, from 0 to 1, and the contrasts and tests are of the shares.
        """
        return self._maps("power", average, condition=self.conditions)

    def baseline_power(self, *, average: bool = False) -> xr.DataArray:
        """(subject, band, [window,] source): `spectra.baseline` through the same filters.

        With several recordings, each `condition` has the baseline of its recording.
        """
        if not self._reader.study.baseline:
            raise InputError("These results have no baseline. Set spectra.baseline, and run again.")
        by_recording = {"condition": self.conditions} if self._reader.study.input.recordings else {}
        return self._maps("baseline", average, **by_recording)

    def power_contrast(self, contrast: str | None = None, *, average: bool = False) -> xr.DataArray:
        """(subject, band, [window,] source): the contrast of conditions over the baseline's power.

        Without a baseline, a difference is divided by the mean of the compared conditions. With
        `average`, it is the contrast of the grand averages. For a contrast between subjects,
        `average` gives the first group less the second, or the slope on the column, adjusted for
        the covariates. Where the weights do not add up to zero, that is taken on log power, as in
        the test, and given as a ratio less one: 0.5 is 50% more, and -0.5 is half as much.

        In a contrast of windows, each condition's value is its tested window over its reference,
        less one, and `average` takes the subjects' geometric mean of that ratio. `window` then has
        the tested ones alone.
        """
        contrast = self._choose("contrast", contrast)
        asked, model = self._reader.study.contrasts[contrast], self._reader.contrasts[contrast]
        if asked.any_of or (average and asked.is_f_test):
            raise InputError(f"{contrast} is an F test, which has no one difference. Use power().")
        weights, part = model["weights"], of_conditions(self, model["weights"])
        within_subjects = partial(part._between_conditions, weights)
        if asked.windows:
            within_subjects = partial(part._between_windows, contrast)
        if not (average and model["predictor"]):
            return within_subjects(average)
        subjects = model["subjects"]
        if asked.windows or is_difference(weights):
            return _slope(within_subjects(False).sel(subject=subjects), model)
        power = part.power() / (part.baseline_power() if self._reader.study.baseline else 1)
        logs = xr.apply_ufunc(np.log, power.sel(subject=subjects, condition=list(weights)))
        weighted = logs * xr.DataArray(list(weights.values()), dims="condition")
        return xr.apply_ufunc(np.expm1, _slope(weighted.sum("condition", skipna=False), model))

    def _between_windows(self, contrast: str, average: bool) -> xr.DataArray:
        stored, model = self._reader, self._reader.contrasts[contrast]
        tested = [window for window in stored.windows if stored.tested_in(window, [contrast])]
        during, before = (of_windows(self, w).power() for w in (tested, [model["reference"]]))
        ratio = during / before.squeeze("window", drop=True)
        if average:  # geometric, as in the test, so that one loud subject does not decide it
            ratio = xr.apply_ufunc(
                np.exp, xr.apply_ufunc(np.log, ratio).mean("subject", skipna=False)
            )
        weight = xr.DataArray(list(model["weights"].values()), dims="condition")
        return ((ratio - 1) * weight).sum("condition", skipna=False)

    def _between_conditions(self, weights: dict[str, float], average: bool) -> xr.DataArray:
        power = self.power(average=average).sel(condition=list(weights))
        weight = xr.DataArray(list(weights.values()), dims="condition")
        if self._reader.study.baseline and self._reader.study.input.recordings:
            relative = power / self.baseline_power(average=average).sel(condition=list(weights))
            return (relative * weight).sum("condition", skipna=False)
        difference = (power * weight).sum("condition", skipna=False)
        if self._reader.study.baseline:
            return difference / self.baseline_power(average=average)
        mean = (power * abs(weight)).sum("condition", skipna=False) / abs(weight).sum()
        return difference / mean if len(weights) > 1 and weight.min() < 0 else difference

    def power_test(
        self, contrast: str | None = None, band: str | None = None, *, window: str | None = None
    ) -> pd.DataFrame:
        """The cluster test on log power, a row a source: t, cluster, and its mass and p_value.

        Outside the clusters, `cluster` is -1 and the last two are NaN. Several thresholds add
        each cluster's `threshold`, and an F test adds F, of which t is then the root.
        """
        return power_test(self, contrast, band, window).table

    def power_clusters(
        self, contrast: str | None = None, band: str | None = None, *, window: str | None = None
    ) -> pd.DataFrame:
        """A row for each cluster of `power_test`, the clearest first.

        size, mass, p_value, significant and n (subjects); and of its peak, the source, t, parcel,
        and x, y and z (MNI152, mm).
        """
        return power_test(self, contrast, band, window).clusters()

    def _maps(self, item: str, average: bool, **inner: list[str]) -> xr.DataArray:
        if not self.bands:
            raise InputError("These results have no spectra: the study has no [spectra] section.")
        windows = self._reader.windows

        def one(subject: str, *span: str) -> np.ndarray | list[np.ndarray]:
            if item == "power":
                return self._reader.by_condition(
                    power_maps(self._reader.study), item, subject, *span
                )
            study = self._reader.study
            labels = [study.label(subject, study.recording_of(name)) for name in self.conditions]
            if inner:
                return [self._read(POWER, label, *span)[item] for label in labels]
            return self._read(POWER, labels[0], *span)[item]

        def read(subject: str) -> np.ndarray:
            maps = [[one(subject, b, w) for w in windows] for b in self.bands]
            return np.moveaxis(np.array(maps), (0, 1), (-3, -2))

        each = map(read, self.subjects)
        # An average holds one subject at a time.
        values = reduce(np.add, each) / len(self.subjects) if average else np.array(list(each))
        axes: dict[str, Collection[object]] = {
            **({} if average else {"subject": self.subjects}),
            **inner,
            "band": self.bands,
        }
        axes |= {"window": windows, "source": list(range(values.shape[-1]))}
        return self._labelled(values, axes, power_name(self._reader.study, "_"))


def power_test(
    results: PowerResults, contrast: str | None, band: str | None, window: str | None
) -> MapTest:
    stored = reader(results)
    contrast = stored.choose("contrast", contrast)
    span = stored.choose("band", band), stored.window(window, contrast)
    return MapTest.read(results, POWER_TEST, (contrast,), span, log_power(results))


def findings(results: PowerResults) -> Iterator[Outcome]:
    analysis = power_name(reader(results).study, "_")
    for contrast in results.contrasts:
        for span in POWER_TEST.parts_of(reader(results).study, contrast):
            yield of_map(power_test(results, contrast, *span), analysis)


def one_contrast(
    results: PowerResults, contrast: str, band: str, window: str, subject: str | None
) -> np.ndarray:
    """(source,) of `power_contrast`: one subject's, or else the group's."""
    part = narrowed(results, band, window, subject)
    return part.power_contrast(contrast, average=subject is None).values.ravel()
