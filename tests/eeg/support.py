"""Simulated EEG, written in each format from its specification."""

from pathlib import Path

import mne
import numpy as np
import scipy.io

from hpcconn.recordings.raw import Run, later_files, open_run
from hpcconn.recordings.sensors.electrodes import Electrodes
from hpcconn.simulation.study import to_toml
from tests.simulated.eeg import CLINICAL, standard_montage

SFREQ, STEP = 100, 5e-8  # Hz, and the V of one bit


def voltages(names=CLINICAL, seconds=30, seed=0):
    """(electrode, time): rhythms that neighbours share, in whole bits."""
    rng = np.random.default_rng(seed)
    places = np.array([standard_montage().get_positions()["ch_pos"][name] for name in names])
    centres = places[rng.integers(len(names), size=60)] + rng.normal(0, 0.02, (60, 3))
    spread = np.exp(-np.sum((places[:, None] - centres) ** 2, axis=2) / 0.05**2)
    data = 8e-6 * spread @ rng.normal(size=(60, seconds * SFREQ))
    return STEP * np.round((data + rng.normal(0, 5e-7, data.shape)) / STEP)


def with_artefacts(data):
    """Of the clinical cap: blinks, a beating O1, a bridge from C3 to Cz, and a loose P3 at 5 s."""
    data, times = data.copy(), np.arange(data.shape[1]) / SFREQ
    blinks = np.exp(-(((times % 3.7 - 2) / 0.1) ** 2))
    data[:7] += np.outer([1, 1, 0.3, 0.4, 0.4, 0.4, 0.3], 3e-4 * blinks)
    data[17, ::23] += 3e-4
    data[[8, 9]] = data[[8, 9]].mean(axis=0)
    data[13, 500:510] += 2e-4
    return data


def as_raw(data, names=CLINICAL):
    return mne.io.RawArray(data, mne.create_info(list(names), SFREQ, "eeg"))


def write_fif(path, data, names=CLINICAL):
    as_raw(data, names).save(path, fmt="double", overwrite=True)


def write_edf(path, data, names=CLINICAL, unit="uV", onsets=None):
    """EDF or BDF in records of 1 s. With their `onsets`, it is a discontinuous EDF+."""
    width = 3 if path.suffix.lower() == ".bdf" else 2
    records = np.round(data / STEP).astype("<i4").reshape(len(data), -1, SFREQ).swapaxes(0, 1)
    blocks = [each.copy().view(np.uint8).reshape(-1, 4)[:, :width].tobytes() for each in records]
    if onsets is not None:
        names = [*names, "EDF Annotations"]
        marks = (f"+{at}\x14\x14".encode().ljust(2 * SFREQ, b"\0") for at in onsets)
        blocks = [block + mark for block, mark in zip(blocks, marks, strict=True)]
    n = len(names)
    fields = [("0" if width == 2 else "\xffBIOSEMI", 8), ("X", 80), ("X", 80), ("01.01.20", 8)]
    fields += [("00.00.00", 8), (256 * (n + 1), 8), ("" if onsets is None else "EDF+D", 44)]
    fields += [(len(blocks), 8), (1, 8), (n, 4), *((name, 16) for name in names)]
    for same in [("", 80), (unit, 8), *((v, 8) for v in (-1500, 1500, -30000, 30000)), ("", 80)]:
        fields += [same] * n
    fields += [(SFREQ, 8)] * n + [("", 32)] * n
    header = "".join(str(value).ljust(size) for value, size in fields)
    path.write_bytes(header.encode("latin1") + b"".join(blocks))


def write_brainvision(path, data, names=CLINICAL):
    np.round(data.T / STEP).astype("<i2").tofile(path.with_suffix(".eeg"))
    files = f"[Common Infos]\nCodepage=UTF-8\nDataFile={path.stem}.eeg\n"
    path.with_suffix(".vmrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{files}[Marker Infos]\n"
    )
    channels = "".join(f"Ch{n}={name},,0.05,µV\n" for n, name in enumerate(names, 1))
    path.write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{files}MarkerFile={path.stem}.vmrk\n"
        f"DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels={len(names)}\n"
        f"SamplingInterval={10**6 // SFREQ}\n[Binary Infos]\nBinaryFormat=INT_16\n"
        f"[Channel Infos]\n{channels}",
        encoding="utf-8",
    )


def write_eeglab(path, data, names=CLINICAL, places=None, **more):
    (1e6 * data.T).astype("<f4").tofile(path.with_suffix(".fdt"))
    channels = np.array([(name,) for name in names], [("labels", object)])
    if places is not None:
        rows = [(name, *place) for name, place in zip(names, places, strict=True)]
        channels = np.array(rows, [("labels", object), *((axis, float) for axis in "XYZ")])
    sizes = {"nbchan": len(names), "pnts": data.shape[1], "trials": 1, "srate": SFREQ, "xmin": 0}
    content = {"data": f"{path.stem}.fdt", "chanlocs": channels, "event": [], **sizes, **more}
    scipy.io.savemat(path, {"EEG": content}, appendmat=False)


def opened(path, **electrodes):
    chosen = Electrodes(with_meg=False, **electrodes)
    return open_run(Run(path=path, parts=later_files(path), electrodes=chosen))


def write_study(folder, **changes):
    sections = {
        "input": {"raw": "{subject}_raw.fif", "channels": "eeg"},
        "epochs": {"length": 2.0},
        "anatomy": {"use_template": True, "spacing": "ico1", "skull_spacing": "ico2"},
        "spectra": {"bands": {"alpha": [8, 13]}, "method": "fourier"},
        "report": {"enabled": False},
    }
    for name, keys in changes.items():
        merged = sections.get(name, {}) | keys
        sections[name] = {key: value for key, value in merged.items() if value is not None}
    (folder / "study.toml").write_text(to_toml(sections))
    return folder / "study.toml"


def example_study(folder, data, name):
    """The example as it is, beside its recordings and without a report."""
    for recordings in ("eegmat", "eegmmidb-group"):
        (folder / recordings).symlink_to(data / recordings)
    example = (Path(__file__).parents[2] / f"examples/{name}.toml").read_text()
    (folder / f"{name}.toml").write_text(example + "[report]\nenabled = false\n")
    return folder / f"{name}.toml"
