"""Cutting a run into trials, and deciding which to keep."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import mne
import numpy as np

from hpcconn.config.preprocessing import EpochsSettings, RejectSettings
from hpcconn.errors import InputError
from hpcconn.recordings.cleaning.artifacts import overlaps
from hpcconn.recordings.cleaning.electrode_limits import Limits, with_repairs
from hpcconn.recordings.cleaning.runs import Mixer, RunData, trial_matrix
from hpcconn.recordings.datasets.overrides import Override, select
from hpcconn.recordings.events.events import Events, Row, Span
from hpcconn.recordings.raw import sensor_names
from hpcconn.recordings.sensors.projectors import make_projector, projector
from hpcconn.recordings.trial_table import TrialTable
from hpcconn.recordings.trials import ALSO, matching
from hpcconn.userfiles.textfiles import JsonObject

RESTING_EVENT = "all"


@dataclass
class Trial:
    number: int  # among all events of the run
    event: str  # several names at one onset are joined by `ALSO`
    onset: float  # s from the run's first sample
    status: str = "kept"  # or why not: "outside", "bad_segment", "amplitude", "override"
    twins: list[int] = field(default_factory=list)  # the numbers of further events at its onset
    repaired: list[int] = field(default_factory=list)  # among the electrodes that were judged
    rows: list[tuple[str, Row]] = field(default_factory=list)  # of a table, by their event's name

    def record(self) -> JsonObject:
        cells = {name: getattr(self, name) for name in ("number", "event", "onset", "status")}
        return cells | ({"repaired": self.repaired} if self.repaired else {})


def trial_samples(settings: EpochsSettings, sfreq: float) -> np.ndarray:
    """The samples of a trial relative to its event, as `mne.Epochs` counts them."""
    start, end = (0, settings.length - 1 / sfreq) if settings.length else settings.window
    return np.arange(round(start * sfreq), round(end * sfreq) + 1)


def first_sample(onset: float, sfreq: float, offset: int) -> int:
    """The first sample of the trial that starts `offset` samples after its event at `onset` (s)."""
    return round(onset * sfreq) + int(offset)


def resting_events(settings: EpochsSettings, sfreq: float, n_times: int) -> Events:
    """The starts of the pieces that `mne.make_fixed_length_epochs` cuts."""
    assert settings.length is not None
    if round(settings.length * sfreq) > n_times:
        return Events([], [], "fixed length")
    line = mne.io.RawArray(np.zeros((1, n_times)), mne.create_info(1, sfreq), verbose="error")
    starts = mne.make_fixed_length_events(line, duration=settings.length, overlap=settings.overlap)
    return Events(list(starts[:, 0] / sfreq), [RESTING_EVENT] * len(starts), "fixed length")


def cuts_blocks(settings: EpochsSettings, wanted: Sequence[str]) -> bool:
    """Whether resting data are cut within the blocks that conditions name, and not throughout."""
    return bool(settings.length) and not set(wanted) <= {RESTING_EVENT}


def block_events(
    blocks: Events, wanted: Sequence[str], settings: EpochsSettings, sfreq: float, n_times: int
) -> Events:
    """The starts of the pieces that lie inside the `wanted` blocks, each named by its block.

    A block that starts within the pieces of another goes on in step with them, so that what the
    two share is one trial and not two.
    """
    length = len(trial_samples(settings, sfreq))
    pieces: dict[tuple[float, str], list[Row]] = {}
    origin = covered = 0
    for index in matching(blocks.names, wanted):
        onset, duration = blocks.onsets[index], blocks.durations[index]
        start, stop = max(round(onset * sfreq), 0), min(round((onset + duration) * sfreq), n_times)
        if start >= covered - 1:  # a sample may be shared by rounding alone
            origin = start
        steps = resting_events(settings, sfreq, stop - origin).onsets
        starts = [at for step in steps if (at := origin + round(step * sfreq)) >= start]
        name = blocks.names[index]
        for at in starts:
            pieces.setdefault((at / sfreq, name), []).extend(_rows(blocks, onset, name))
        covered = max(covered, starts[-1] + length if starts else 0)
    ordered, rows = sorted(pieces), None if blocks.rows is None else pieces
    return Events([at for at, _ in ordered], [n for _, n in ordered], blocks.source, rows=rows)


def _rows(events: Events, onset: float, name: str) -> list[Row]:
    return events.rows[onset, name] if events.rows else []


def cleaning(
    info: mne.Info, mixing: np.ndarray, unmixing: np.ndarray
) -> tuple[np.ndarray, mne.Info]:
    """The matrix over the good sensors that applies the projectors and removes ICA
    components, and the header of its output. `mixing` is (channel, removed).

    The header lists the components' patterns as projectors. Applied to the data and the lead
    field alike, they make the two agree, and they lower the rank by what was removed.
    """
    names = sensor_names(info, good=True)
    projection = projector(info, names)
    matrix = projection - mixing @ (unmixing @ projection)
    cleaned = info.copy()
    for number, pattern in enumerate(mixing.T):
        unit = pattern[None] / np.linalg.norm(pattern)
        cleaned["projs"].append(make_projector(unit, names, f"ICA-{number}"))
    return matrix, cleaned


def list_trials(
    events: Events,
    wanted: Sequence[str],
    samples: np.ndarray,
    sfreq: float,
    n_times: int,
    spans: list[Span],
) -> list[Trial]:
    """A run's trials of the `wanted` events (all, if none), judged by their place in time.

    Events on one sample are one trial.
    """
    trials: list[Trial] = []
    for index in matching(events.names, wanted or None).tolist():
        onset, name = float(events.onsets[index]), events.names[index]
        number = events.numbers[index] if events.numbers else index
        rows = [(name, row) for row in _rows(events, onset, name)]
        if not trials or round(trials[-1].onset * sfreq) != round(onset * sfreq):
            trials.append(Trial(number, name, onset, rows=rows))
            continue
        trials[-1].twins.append(number)
        trials[-1].rows += rows
        if wanted and name not in trials[-1].event.split(ALSO):
            trials[-1].event += ALSO + name
    starts = np.array([first_sample(trial.onset, sfreq, samples[0]) for trial in trials])
    ends = starts + len(samples)
    marked = overlaps(starts / sfreq, ends / sfreq, spans)
    for trial, start, end, is_marked in zip(trials, starts, ends, marked, strict=True):
        if start < 0 or end > n_times:
            trial.status = "outside"
        elif is_marked:
            trial.status = "bad_segment"
    return trials


def table_of(trials: list[Trial]) -> TrialTable:
    """The rows of the events table from which a run's trials were cut."""
    rows = [(at, name, row) for at, trial in enumerate(trials) for name, row in trial.rows]
    columns = rows[0][2] if rows else {}
    return TrialTable(
        [name for _, name, _ in rows],
        [at for at, _, _ in rows],
        {column: [row[column] for _, _, row in rows] for column in columns},
        is_text=True,
    )


def judged_samples(reject: RejectSettings | None, samples: np.ndarray, sfreq: float) -> slice:
    """The part of a trial that the amplitude limits apply to."""
    if reject is None or reject.window is None:
        return slice(None)
    first, last = (round(edge * sfreq) - int(samples[0]) for edge in reject.window)
    return slice(max(first, 0), last + 1)


def cut_trials(
    run: RunData,
    trials: list[Trial],
    samples: np.ndarray,
    info: mne.Info,
    matrix: np.ndarray,
    reject: RejectSettings | None,
    overrides: Sequence[Override],
    subject_limits: Limits | None = None,
    electrode_rows: Sequence[int] = (),
) -> Iterator[np.ndarray]:
    """Yield each kept trial, cleaned, as (channel of `info`, time). Updates the trials' status.

    `subject_limits` judge and repair the `electrode_rows` of the run, in place of the fixed limit.
    """
    verdicts = {int(each.name): each.bad for each in select(overrides, "trial")}
    whole = trial_matrix(run.info, run.mixing, info, matrix)
    # Moments are mixed only to judge the trial, for which single precision is enough.
    mixer = Mixer(whole if run.mixing is None else whole.astype(np.float32))
    limits = np.full(info["nchan"], np.inf)
    if reject:
        limits[mne.pick_types(info, meg="grad", ref_meg=False)] = reject.grad
        limits[mne.pick_types(info, meg="mag", ref_meg=False)] = reject.mag
        limits[mne.pick_types(info, eeg=True)] = np.inf if subject_limits else reject.eeg
    judged = judged_samples(reject, samples, run.info["sfreq"])
    for trial in trials:
        bad = max(
            (verdicts[n] for n in (trial.number, *trial.twins) if n in verdicts), default=None
        )
        if trial.status == "outside":
            continue
        if bad is not None:
            trial.status = "override" if bad else "kept"
        if trial.status != "kept":
            continue
        start = first_sample(trial.onset, run.info["sfreq"], samples[0])
        rows, is_unusual = run.data[:, start : start + len(samples)], False
        if subject_limits and reject:
            verdict = subject_limits.judge(rows[electrode_rows, judged], run.info["sfreq"], reject)
            trial.repaired, is_unusual = verdict.repaired, not verdict.is_kept
            rows = with_repairs(rows, electrode_rows, subject_limits.precision, trial.repaired)
        data = mixer(rows).astype(np.float32, copy=False)
        if bad is None and (is_unusual or (np.ptp(data[:, judged], axis=1) > limits).any()):
            trial.status, trial.repaired = "amplitude", []
        else:
            yield data


def check_trial_overrides(overrides: Sequence[Override], events: Events, where: object) -> None:
    last = max(events.numbers, default=len(events.names) - 1)
    for decision in select(overrides, "trial"):
        if int(decision.name) > last:
            raise InputError(
                f"preprocessing.overrides: {where} has no trial {decision.name}, only 0 to {last}."
            )
