"""Quality figures, the subjects who stand out in them, and what preprocessing decided."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from hpcconn import outputs as out
from hpcconn.errors import IncompleteResults, InputError
from hpcconn.outputs.items import NamedItems
from hpcconn.results.base import StoredResults
from hpcconn.results.failed import quality_so_far

_LIMIT = 3.5  # robust standard deviations
# Figure -> the direction that is worse, and the least deviation that is worth a flag. The latter
# keeps a cohort that agrees almost exactly from flagging a trifle.
_FIGURES = {
    "kept_fraction": (-1, 0.1),
    "bad_channels": (1, 3),
    "bridged_channels": (1, 10),
    "repaired_fraction": (1, 0.3),
    "components_removed": (1, 3),
    "rank": (-1, 8),
    "head_movement": (1, 0.003),
    "run_distance": (1, 0.003),
    "recording_distance": (1, 0.003),
    "coregistration_error": (1, 0.002),
}
_DECISION_TEXTS = ["run", "type", "name", "status", "cause", "event", "repaired"]
_DECISION_NUMBERS = ["onset", "duration", "heart", "eye", "eye_field", "muscle"]


class QualityResults(StoredResults):
    def quality(self) -> pd.DataFrame:
        """A row for each subject. Lengths are in m, and NaN is a figure that is not known.

        trials_<condition> and kept_fraction: what is left of the trials. bad_channels,
        components_removed and rank. head_movement: the furthest within a run. run_distance: of
        the run furthest from the runs' mean position. coregistration_error, and the method of
        coregistration. anatomy: "own", "fitted skull" or "template". outliers: the figures in
        which the subject is far worse than the others.

        With learned EEG limits, also repaired_fraction (of the kept trials) and bridged_channels.
        After a run that failed, a subject has the figures of the steps that were done, and the
        column failure says what stopped the rest.

        With several recordings, there is a row for each, with its `recording` and the
        `recording_distance` of its head position from the subject's first.
        """
        rows = []
        for who, stored in self._quality(self.subjects):
            rows.append(who | stored["figures"])
            if name := who.get("recording"):
                matched = self._reader.read_all(out.MATCHING, who["subject"])
                rows[-1]["recording_distance"] = matched[0]["distance"][name] if matched else None
        table = pd.DataFrame(rows)
        if "failure" in table:
            table["failure"] = table.pop("failure").fillna("")
        numbers = [name for name in table if name in _FIGURES or name.startswith("trials_")]
        unknown = [name for name in numbers if table[name].isna().any()]
        table = table.astype(dict.fromkeys(unknown, float))
        if "recording" not in table:
            return table.assign(outliers=flag_outliers(table))
        for _, of_recording in table.groupby("recording"):
            table.loc[of_recording.index, "outliers"] = flag_outliers(of_recording)
        return table

    def makeup(self) -> pd.DataFrame:
        """A row for each subject, condition, band and window: what its matrix was made of.

        channels and rank. gain: the mean squared field of a source, to which beamformer power is
        proportional. noise and signal: the power of a channel in the quarter of the dimensions
        that sources reach least, and most. Unless the CSDs were ready-made, also: highpass and
        lowpass, of the filters; lowest and highest, the frequencies (Hz) that have a quarter of
        the largest weight; the window's seconds; trials; effective_trials, which are fewer where
        loud ones dominate; independent samples; evoked, the power of the trials' average over what
        chance gives; and loud_trials, the indices (among the recording's kept trials) of those with
        over three times the median power in the window or the baseline.
        """
        if not (self.bands and self._reader.has_shares):
            raise InputError("These results have no makeup: it needs [spectra], and a run of 1.2.")
        rows, spans = [], list(product(self.bands, self._reader.windows))
        for subject, part in product(self.subjects, self._reader.study.parts):
            stored = dict(self._read(out.MAKEUP, part.label(subject, part.recording)))
            for (at, (band, window)), index in product(
                enumerate(spans), range(len(part.conditions))
            ):
                names = {"subject": subject, "condition": stored["conditions"][index]}
                rows.append(names | {"band": band, "window": window} | _makeup(stored, at, index))
        return pd.DataFrame(rows)

    def _quality(self, subjects: list[str]) -> Iterator[tuple[dict[str, str], NamedItems]]:
        """Each recording's output, with the cells that name it."""
        for subject, part in product(subjects, self._reader.study.parts):
            who = {"subject": subject} | ({"recording": part.recording} if part.recording else {})
            try:
                yield who, self._read(out.QUALITY, part.label(subject, part.recording))
            except IncompleteResults:
                if not self._reader.journal.failed:
                    raise
                yield who, quality_so_far(self._reader, subject, part)

    def decisions(self, subject: str | None = None) -> pd.DataFrame:
        """A row for each bad or bridged channel, bad segment, ICA component and trial.

        subject, [recording,] run, type, name, status, onset and duration are the columns of
        `preprocessing.overrides`. cause says why the status is "bad", or names a bridge. event
        and the repaired electrodes are a trial's. heart, eye, eye_field and muscle are a
        component's scores. Without `subject`, all subjects, also those who failed.
        """
        subjects = [self._choose("subject", subject)] if subject else self.subjects
        rows = [who | row for who, stored in self._quality(subjects) for row in stored["decisions"]]
        texts = ["subject", *_DECISION_TEXTS]
        if self._reader.study.input.recordings:
            texts.insert(1, "recording")
        table = pd.DataFrame(rows, columns=texts + _DECISION_NUMBERS)
        table[texts] = table[texts].astype(object).fillna("").astype(str)
        return table.astype(dict.fromkeys(_DECISION_NUMBERS, float))


def _makeup(stored: NamedItems, span: int, condition: int) -> dict[str, object]:
    row = {name: stored[name] for name in ("channels", "rank", "gain")}
    by_condition = ["noise", "signal"]
    if "trials" in stored:
        row |= {name: stored[name] for name in ("highpass", "lowpass")}
        row |= zip(("lowest", "highest"), stored["reach"][span], strict=True)
        row["seconds"] = stored["seconds"][span]
        by_condition += ["trials", "effective_trials", "samples", "evoked", "loud_trials"]
    return row | {name: stored[name][span][condition] for name in by_condition}


def flag_outliers(table: pd.DataFrame) -> list[str]:
    """For each row (a subject), the figures in which it is far worse than the median subject."""
    flags: list[list[str]] = [[] for _ in range(len(table))]
    for column in table.columns:
        is_count = column.startswith("trials_")
        if column not in _FIGURES and not is_count:
            continue
        values = table[column].to_numpy(float, na_value=np.nan)
        if np.isfinite(values).sum() < 3:
            continue
        median = np.nanmedian(values)
        direction, least = (-1, 0.2 * median) if is_count else _FIGURES[column]
        spread = 1.4826 * np.nanmedian(np.abs(values - median))
        for row in np.flatnonzero(direction * (values - median) > max(_LIMIT * spread, least)):
            flags[row].append(column)
    return [", ".join(names) for names in flags]
