"""A simulated run of ds000117's size, and what plain MNE does with it."""

import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from hpcconn.config.preprocessing import EpochsSettings, PreprocessingSettings
from hpcconn.recordings.cleaning.maxwell import expansion_origin
from tests.simulated.raw import neuromag_info, simulate_raw

SFREQ, SECONDS = 1100.0, 490.0
CODES = {"face": 1, "scrambled": 2}
NOISY, FLAT = "MEG0723", "MEG1811"
_TRIAL_SPACING = 3.25  # s, which gives the 150 trials of a run
_recipe_seconds: dict[int, float] = {}  # by the file's size, so that topics share a measurement
_ICA_RATE = 120  # Hz; hpcconn fits its ICA at about this rate too


def write_run(path: Path, seed: int = 0, seconds: float = SECONDS, sfreq: float = SFREQ) -> Path:
    """306 sensors with blinks and heartbeats, of which NOISY and FLAT are bad and not marked.

    The trigger channel has CODES, two faces for each scrambled one. Two sources are coherent
    around the faces. At full size, this takes 3 GB of memory and writes 670 MB.
    """
    onsets = np.arange(2, seconds - 3, _TRIAL_SPACING)
    triggers = {onset: 1 + (trial % 3 == 2) for trial, onset in enumerate(onsets)}
    info, linked = neuromag_info(sfreq), [CODES["face"]]
    raw = simulate_raw(info, seconds, triggers, linked=linked, noisy_channel=NOISY, seed=seed)
    raw[raw.ch_names.index(FLAT)] = 0.0
    raw.save(path, verbose="error")
    return path


@dataclass(frozen=True)
class Cleaned:
    epochs: mne.Epochs
    bad_channels: list[str]
    removed: dict[int, str]  # ICA component -> "heart" or "eye"


def mne_trials(path: Path, bads: list[str]) -> mne.Epochs:
    """SSS, the filter, and trials within the amplitude limits, with hpcconn's defaults."""
    raw = mne.io.read_raw_fif(path)
    raw.info["bads"] = bads
    return _cut(_filtered(raw))


def mne_default_recipe(path: Path, components: int = 40) -> Cleaned:
    """Bad channels, SSS, the filter, ICA and trials, as in MNE's tutorials.

    The ICA has hpcconn's components, iterations, seed and about its number of samples.
    """
    limits, started = PreprocessingSettings().ica, time.process_time()
    raw = mne.io.read_raw_fif(path)
    noisy, flat = mne.preprocessing.find_bad_channels_maxwell(
        raw, origin=expansion_origin(raw.info)
    )
    raw.info["bads"] += noisy + flat
    raw = _filtered(raw)
    ica = mne.preprocessing.ICA(components, max_iter=200, random_state=limits.seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "FastICA did not converge")
        ica.fit(raw, decim=max(1, int(raw.info["sfreq"] // _ICA_RATE)))
    removed = dict.fromkeys(map(int, ica.find_bads_eog(raw)[0][: limits.max_eye]), "eye")
    removed |= dict.fromkeys(map(int, ica.find_bads_ecg(raw)[0][: limits.max_heart]), "heart")
    cleaned = Cleaned(_cut(ica.apply(raw, exclude=list(removed))), noisy + flat, removed)
    _recipe_seconds[path.stat().st_size] = time.process_time() - started
    return cleaned


def mne_recipe_seconds(path: Path) -> float:
    if path.stat().st_size not in _recipe_seconds:
        mne_default_recipe(path)
    return _recipe_seconds[path.stat().st_size]


def _filtered(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    raw = mne.preprocessing.maxwell_filter(raw, origin=expansion_origin(raw.info))
    return raw.filter(*PreprocessingSettings().band, picks=["meg", "eog", "ecg"])


def _cut(raw: mne.io.BaseRaw) -> mne.Epochs:
    limits = PreprocessingSettings().reject
    reject = {"grad": limits.grad, "mag": limits.mag}
    window = EpochsSettings().window
    return mne.Epochs(raw, mne.find_events(raw), CODES, *window, None, reject=reject, preload=True)
