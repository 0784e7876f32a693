"""The dimensions of a study's data, from which planners estimate each task's disk and memory."""

from dataclasses import dataclass, replace

from hpcconn.config.base import Interval
from hpcconn.config.study import Study
from hpcconn.pipeline.facts import AtlasFacts, Known, RecordingFacts, TrialFacts
from hpcconn.recordings.cleaning.components import LOWEST_RATE
from hpcconn.recordings.signal_space import ChannelFacts

_HIGHEST_ICA_RATE = 2 * LOWEST_RATE  # Hz, since it keeps every n-th sample


@dataclass(frozen=True)
class Dimensions:
    """Of one recording. The defaults are a Neuromag's, for when no input has been inspected.

    channels, rank: of the channels in use, before cleaning lowers either.
    file_channels, file_sfreq, run_seconds: of the files as they were recorded.
    stored_rows: the channels, or Maxwell moments and other channels, of a preprocessed run.
    loaded_bytes: of the samples of one file that cannot be worked on in parts.
    sfreq, n_times, n_trials: of the trials, before any is rejected.
    """

    channels: int = 306
    rank: int = 306
    file_channels: int = 330
    file_sfreq: float = 1000.0
    stored_rows: int = 330
    run_seconds: tuple[float, ...] = ()
    loaded_bytes: int = 0
    sfreq: float = 1000.0
    n_times: int = 2000
    n_trials: int = 300

    @property
    def seconds(self) -> float:
        """Of all trials together."""
        return self.n_trials * self.n_times / self.sfreq

    @property
    def sensor_bytes(self) -> int:
        """Of a header with two float64 matrices between channels, as describes the sensors."""
        return 300 * self.file_channels + 8 * self.channels * (self.channels + self.rank)

    @property
    def trial_memory(self) -> float:
        """The bytes that it takes to work through the trials in batches of one or more."""
        of_file = 0 if self.run_seconds else 3 * self.loaded_bytes  # raw input is read as stored
        return max(1.6e8, 48 * self.file_channels * self.n_times) + of_file

    @property
    def temporary_bytes(self) -> float:
        """At most: two float64 copies of a run, and all runs in float32 at the ICA's rate."""
        longest = self.file_sfreq * max(self.run_seconds, default=0)
        for_the_ica = 4 * self.channels * _HIGHEST_ICA_RATE * sum(self.run_seconds)
        return (16 * self.stored_rows + 320) * longest + for_the_ica

    def csd_bytes(self, part: Study) -> int:
        """Of a complex128 (condition, channel, channel)."""
        return 16 * len(part.conditions) * self.channels**2

    def samples_in(self, window: Interval | None) -> int:
        """Of one trial."""
        return round((window[1] - window[0]) * self.sfreq) + 1 if window else self.n_times


def inspected(study: Study) -> Known:
    """The study's facts. They are empty until `check_inputs` has filled them in."""
    return study.whole.remembered(Known, Known)


def dimensions(part: Study, subject: str, condition: str | None = None) -> Dimensions:
    """Of the subject's recording in one of `Study.parts`, with one `condition`'s trials or all.

    Given a condition, `part` may be the whole study.
    """
    if condition is not None and part.input.recordings:
        part = part.part_of(condition)
    known, label, found = inspected(part), part.label(subject, part.recording), Dimensions()
    if used := known.get(ChannelFacts, label):
        rank = min(used.rank, part.input.rank or used.rank)
        found = Dimensions(len(used.channels), rank, len(used.all_channels))
    if (files := known.get(RecordingFacts, label)) and files.sfreq:
        found = replace(
            found,
            file_sfreq=files.sfreq,
            stored_rows=files.stored_rows or found.file_channels,
            run_seconds=tuple(files.run_seconds),
            loaded_bytes=files.loaded_bytes,
        )
    if trials := known.get(TrialFacts, label):
        count = sum(trials.events.values())
        if condition is not None:
            count = trials.counts({condition: part.conditions[condition]})[condition]
        found = replace(found, sfreq=trials.sfreq, n_times=trials.n_times, n_trials=count)
    return found


def parcel_count(study: Study) -> int:
    return (inspected(study).get(AtlasFacts) or AtlasFacts(n_parcels=100)).n_parcels
