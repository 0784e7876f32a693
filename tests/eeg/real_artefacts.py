"""python -m tests.eeg.real_artefacts [SPLITS]: false alarms when one half of the pieces of real
resting EEG has added blinks, or faulty electrodes that the cleaning repairs.

It needs `eegmmidb-group` in the folder that HPCCONN_TEST_DATA names.
"""

import os
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import scipy

from tests.eeg import real_noise
from tests.eeg.real_noise import OPEN_EYES, PIECE

LOOSE = ["C3", "P4", "F4", "Oz", "T7", "CP2"]  # the same in everybody, so that a bias adds up
CONTRASTS = {"blinks": ["blink", "still"], "repairs": ["loose", "firm"]}


def own_blink(raw):
    """(electrode, time) of 1 s: the two main patterns of the person's mean blink."""
    data, half = raw.copy().filter(0.5, 20).get_data(), round(raw.info["sfreq"] / 2)
    forehead = data[raw.ch_names.index("Fpz"), half:-half]
    peaks, found = scipy.signal.find_peaks(forehead, height=0, distance=2 * half)
    largest = peaks[np.argsort(found["peak_heights"])[-10:]]
    mean = np.mean([data[:, peak : peak + 2 * half] for peak in largest], axis=0)
    maps, sizes, courses = np.linalg.svd(mean, full_matrices=False)
    return maps[:, :2] * sizes[:2] @ courses[:2] * scipy.signal.windows.tukey(2 * half)


def spoil(raw, rng):
    """Adds a blink to a random half of the pieces, and a loose electrode to another. Their tags."""
    count, length = real_noise.n_pieces(raw), round(PIECE * raw.info["sfreq"])
    blinks, loose = (rng.permutation(count) % 2 == 0 for _ in range(2))
    blink, added = own_blink(raw), np.zeros((len(raw.ch_names), raw.n_times))
    for piece in np.flatnonzero(blinks):
        start = piece * length + rng.integers(length - blink.shape[1])
        added[:, start : start + blink.shape[1]] += rng.uniform(0.7, 1.3) * blink
    for number, piece in enumerate(rng.permutation(np.flatnonzero(loose))):
        start, row = piece * length + length // 4, raw.ch_names.index(LOOSE[number % len(LOOSE)])
        added[row, start : start + length // 2] += rng.normal(0, 3e-4, length // 2)
    raw[:] = raw.get_data() + added
    tags = zip(
        np.where(blinks, *CONTRASTS["blinks"]), np.where(loose, *CONTRASTS["repairs"]), strict=True
    )
    return ["/".join(own) for own in tags]


def spoiled_study(folder, data, split, subjects, workers=0):
    for number, subject in enumerate(subjects):
        raw = real_noise.read_rest(data, OPEN_EYES, subject)
        real_noise.write_events(folder, subject, spoil(raw, np.random.default_rng([split, number])))
        raw.save(folder / f"{subject}_raw.fif")
    conditions = [name for pair in CONTRASTS.values() for name in pair]
    options = {"workers": workers, **real_noise.LOW_THRESHOLDS}
    return real_noise.run(folder, "{subject}_raw.fif", subjects, conditions, CONTRASTS, **options)


def main(n_splits=40, workers=None):
    mne.set_log_level("error")
    data, rows = Path(os.environ["HPCCONN_TEST_DATA"]).resolve(), []
    for split in range(n_splits):
        with tempfile.TemporaryDirectory() as folder:
            subjects = real_noise.people(data, OPEN_EYES)
            results = spoiled_study(Path(folder), data, split, subjects, workers)
            rows += [{"split": name, **real_noise.smallest_p(results, name)} for name in CONTRASTS]
            figures = results.quality()[["kept_fraction", "repaired_fraction", "bad_channels"]]
            print(*rows[-2:], figures.mean().round(2).to_dict(), flush=True)
    real_noise.print_alarms(pd.DataFrame(rows), n_splits)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
