"""A run's samples while they are cleaned: on disk, and read in parts."""

from __future__ import annotations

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
        file_lengths = list(getattr(raw, "_raw_lengths", [raw.n_times]))
        return cls(raw.info, data, raw.first_samp, raw.annotations, file_lengths)

    def loaded(self) -> mne.io.BaseRaw:
        """The whole run, in memory."""
        return self._timed(self.data[:, :], self.info)

    def timeline(self) -> mne.io.BaseRaw:
        """One channel of zeros, with the run's times and annotations."""
        header = mne.create_info(1, self.info["sfreq"])
        return self._timed(np.zeros((1, self.data.shape[1])), header)

    def stub(self) -> mne.io.BaseRaw:
        """A second of zeros, on which a step of MNE's shows how it changes the header."""
        zeros = np.zeros((self.info["nchan"], max(2, round(self.info["sfreq"]))))
        return mne.io.RawArray(zeros, self.info, verbose="error")

    def _timed(self, data: np.ndarray, info: mne.Info) -> mne.io.BaseRaw:
        raw, marks = mne.io.RawArray(data, info, self.first_samp, verbose="error"), self.annotations
        raw.annotations.append(marks.onset, marks.duration, marks.description)
        return raw
