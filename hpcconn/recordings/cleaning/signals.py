"""A run's samples while they are cleaned: on disk, and given to MNE a few channels at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import mne
import numpy as np

from hpcconn.recordings.formats import edf
from hpcconn.recordings.samples import sample_blocks
from hpcconn.recordings.spool import Spool, row_groups


@dataclass
class Signals:
    info: mne.Info
    data: Spool  # (channel, time), float64
    first_samp: int
    annotations: mne.Annotations
    file_lengths: list[int]  # samples in each part of a split file, which MNE resamples apart

    @classmethod
    def read(cls, raw: mne.io.BaseRaw) -> Signals:
        """The samples that `raw.load_data` would give."""
        data = Spool(raw.info["nchan"], raw.n_times)
        name, rows, even = str(raw.filenames[0]).lower(), np.arange(raw.info["nchan"]), raw
        if name.endswith(".gz"):  # each read would unpack it from its start
            raw.load_data(verbose="error")
        elif name.endswith(edf.SUFFIXES) and not raw.preload and edf.mixes_rates(raw.filenames[0]):
            # MNE resamples slower channels with artifacts at the ends of each read. If an
            # electrode were among them, the recording would be loaded already.
            is_electrode = np.array(raw.get_channel_types()) == "eeg"
            for group in row_groups(rows[~is_electrode], raw.n_times):
                data[group, :] = raw.get_data(group)
            rows = rows[is_electrode]
            even = raw.copy().pick(rows)
        data.fill((block for _, block in sample_blocks(even)), rows)
        return cls(raw.info, data, raw.first_samp, raw.annotations, _file_lengths(raw))

    def loaded(self) -> mne.io.BaseRaw:
        """The whole run, in memory."""
        return self.as_raw(self.data[:, :], self.info)

    def apply(self, step: Callable[[mne.io.BaseRaw], object], rows: np.ndarray) -> None:
        """Run a `step` that changes each channel alone, in place. It leaves `info` as it is.

        A step that changes the number of samples must be given every row.
        """
        is_stim, changed = np.array(self.info.get_channel_types()) == "stim", self.data
        first_samp, file_lengths = self.first_samp, self.file_lengths
        for group in row_groups(rows, self.data.shape[1]):
            types = np.where(is_stim[group], "stim", "misc").tolist()
            header = mne.create_info(len(group), self.info["sfreq"], types)
            step(raw := self.as_raw(self.data[group, :], header))
            if raw.n_times != changed.shape[1]:
                changed = Spool(len(is_stim), raw.n_times)
            changed[group, :] = raw.get_data()
            first_samp, file_lengths = raw.first_samp, _file_lengths(raw)
        self.data, self.first_samp, self.file_lengths = changed, first_samp, file_lengths

    def as_raw(self, data: np.ndarray, info: mne.Info) -> mne.io.BaseRaw:
        """(channel of `info`, time) `data`, with the run's times and annotations."""
        raw, *later = (
            mne.io.RawArray(part, info, self.first_samp, verbose="error")
            for part in np.split(data, np.cumsum(self.file_lengths)[:-1], axis=1)
        )
        if later:
            raw.append(later)
            raw.set_annotations(None)
        marks = self.annotations
        raw.annotations.append(marks.onset, marks.duration, marks.description)
        return raw

    def unmarked(self) -> np.ndarray:
        """(time,): whether each sample lies outside the annotations that are called bad."""
        header = mne.create_info(1, self.info["sfreq"])
        line = self.as_raw(np.zeros((1, self.data.shape[1])), header)
        return np.isfinite(line.get_data(reject_by_annotation="NaN", verbose="error")[0])

    def stub(self) -> mne.io.BaseRaw:
        """A second of zeros, on which a step of MNE's shows how it changes the header."""
        zeros = np.zeros((self.info["nchan"], max(2, round(self.info["sfreq"]))))
        return mne.io.RawArray(zeros, self.info, verbose="error")


def _file_lengths(raw: mne.io.BaseRaw) -> list[int]:
    return list(getattr(raw, "_raw_lengths", [raw.n_times]))
