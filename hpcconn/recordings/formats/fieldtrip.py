"""FieldTrip's trials: a struct with `label`, `trial` and `time` in a .mat file."""

from __future__ import annotations

from pathlib import Path

import mne
import numpy as np

from hpcconn.errors import InputError, note
from hpcconn.recordings.formats import matlab
from hpcconn.recordings.formats.epoched import NO_EVENT, EpochsFile, row_an_epoch, samples_or_apart
from hpcconn.recordings.formats.matlab import Struct
from hpcconn.userfiles.reader_warnings import reading
from hpcconn.userfiles.textfiles import channel_key, channels_not_among

_METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}
# From each of FieldTrip's systems that lie on the fiducials to MNE's axes: right, nose, up
_TO_HEAD = {
    **dict.fromkeys(("neuromag", "itab", "captrak"), np.eye(3)),
    **dict.fromkeys(("ctf", "4d", "bti", "eeglab"), np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])),
}
_CTF_GRADES = {"none": 0, "G1BR": 1, "G2BR": 2, "G3BR": 3}
# EEG changes by 0.02 to 500 µV from one sample to the next, so never by this much in V.
_LEAST_STEP_IN_MICROVOLTS = 0.02


def header_file(path: Path) -> Path:
    """The FIF file that describes the sensors, which FieldTrip's `grad` does too roughly."""
    return path.with_name(f"{path.stem}-info.fif")


def read_epochs(path: Path) -> EpochsFile:
    variable, struct = _find_trials(path)
    count, length = _check_shape(path, struct)
    labels = matlab.as_list(struct["label"])
    del struct["trial"]  # MNE reads them again
    if header_file(path).exists():
        info = _original_header(path, struct, labels)
    else:
        info = _eeg_header(path, struct, labels)
    # MNE matches names exactly, and FieldTrip may spell "MEG 0113" as "MEG0113".
    label_of = {channel_key(label): label for label in labels}
    original = {label_of.get(channel_key(name), name): name for name in info["ch_names"]}
    mne.rename_channels(info, {name: label for label, name in original.items()})
    with reading(path, "invalid value encountered in cast|cannot be found in the provided info"):
        epochs = mne.read_epochs_fieldtrip(path, info, variable)
    epochs.rename_channels({label: original[label] for label in epochs.ch_names})
    is_blanked = np.isnan(epochs.get_data(copy=False)).all(axis=(1, 2))
    if is_blanked.all():
        raise InputError(f"{path}: every trial is NaN. Name the subject in study.exclude.")
    if is_blanked.any():
        note(f"{is_blanked.sum()} of the {count} trials of {path} are all NaN, and are left out")
    _to_volts(epochs, int(is_blanked.argmin()))
    codes = np.reshape(struct.get("trialinfo", []), (count, -1))
    names = [[matlab.as_name(row[0]) if len(row) else NO_EVENT] for row in codes]
    spans = np.asarray(struct.get("sampleinfo", []), float)
    is_timed = spans.shape == (count, 2) and np.all(np.diff(spans) == length - 1)
    zeros = np.rint(spans[:, 0] - 1 - epochs.tmin * epochs.info["sfreq"]) if is_timed else None
    columns = {f"trialinfo{number}": list(cells) for number, cells in enumerate(codes.T, 1)}
    return EpochsFile(
        epochs,
        names,
        samples_or_apart(zeros, count, length),
        np.flatnonzero(~is_blanked),
        table=row_an_epoch(names, columns),
    )


def _find_trials(path: Path) -> tuple[str, Struct]:
    found = {
        name: value
        for name, value in matlab.read_variables(path).items()
        if isinstance(value, dict) and {"label", "trial", "time"} <= value.keys()
    }
    if len(found) != 1:
        held = (
            f"several sets of FieldTrip trials ({', '.join(found)})"
            if found
            else "no FieldTrip trials"
        )
        raise InputError(
            f"{path} holds {held}. Save one struct with the fields label, trial and time, as "
            "ft_preprocessing returns it."
        )
    return found.popitem()


def _check_shape(path: Path, struct: Struct) -> tuple[int, int]:
    """The number of trials, and of the samples in each."""
    times = struct["time"]
    if not isinstance(struct["trial"], list) or not isinstance(times, list) or len(times) < 2:
        raise InputError(
            f"{path} holds one stretch of data or a timelock struct, not FieldTrip trials. Cut it "
            "with ft_redefinetrial, or convert it with ft_checkdata to the datatype raw."
        )
    if any(len(axis) != len(times[0]) or axis[0] != times[0][0] for axis in times):
        raise InputError(
            f"{path}: its trials differ in their time axes. Give them one, with ft_redefinetrial."
        )
    rate = (len(times[0]) - 1) / (times[0][-1] - times[0][0])
    if not np.isclose(np.ravel(struct.get("fsample", 0))[0], rate, rtol=1e-3):
        raise InputError(
            f"{path}: by its times it is sampled at {rate:g} Hz, but its fsample does not say so. "
            "Set that field, and save it anew."
        )
    codes = struct.get("trialinfo", np.empty(len(times)))
    if (
        not isinstance(codes, np.ndarray)
        or codes.dtype.kind not in "fiu"
        or len(codes) != len(times)
    ):
        raise InputError(
            f"{path}: its trialinfo is not a matrix of numbers with a row for each trial. Make it "
            "one, with the events' codes in the first column."
        )
    return len(times), len(times[0])


def _original_header(path: Path, struct: Struct, labels: list[str]) -> mne.Info:
    """The header of the recording, with a pass band that fits the trials' rate."""
    file = header_file(path)
    with reading(file):
        info = mne.io.read_info(file)
    absent = channels_not_among(labels, info["ch_names"])
    if absent != labels:
        # MNE leaves out the channels that the header lacks, which matters only for sensors.
        absent = [name for name in absent if name in _meg_labels(struct)]
    if absent:
        raise InputError(
            f"{file} lacks {len(absent)} channels of {path.name}, such as {absent[0]}. Save it "
            "from the recording that the trials were cut from, or drop those channels."
        )
    balance = struct["grad"].get("balance") if isinstance(struct.get("grad"), dict) else None
    if info["comps"] and isinstance(balance, dict):
        steps = [*matlab.as_list(balance.get("current")), *matlab.as_list(balance.get("previous"))]
        grade = max((_CTF_GRADES.get(str(step), 0) for step in steps), default=0)
        if grade != info.compensation_grade:
            raise InputError(
                f"{path} has CTF gradient compensation of order {grade}, and {file.name} of order "
                f"{info.compensation_grade}. Save that header after apply_gradient_compensation."
            )
    nyquist = float(np.ravel(struct["fsample"])[0]) / 2
    return mne.Info(**{**info, "lowpass": min(info["lowpass"], nyquist)})


def _meg_labels(struct: Struct) -> list[str]:
    sensors = struct.get("grad")
    return matlab.as_list(sensors.get("label")) if isinstance(sensors, dict) else []


def _eeg_header(path: Path, struct: Struct, labels: list[str]) -> mne.Info:
    if not set(labels).isdisjoint(_meg_labels(struct)):
        raise InputError(
            f"{path} has MEG channels, and FieldTrip does not keep their coils as MNE needs them. "
            f"Save the original recording's header beside it, as {header_file(path).name}, with "
            "mne.io.write_info."
        )
    info = mne.create_info(labels, float(np.ravel(struct["fsample"])[0]), "eeg")
    if not isinstance(electrodes := struct.get("elec"), dict):
        return info
    axes = _TO_HEAD.get(str(electrodes.get("coordsys", "")).lower())
    scale = _METRES.get(str(electrodes.get("unit", "")))
    if axes is None or scale is None or "chanpos" not in electrodes:
        note(
            f"elec in {path} has no chanpos with a unit and a coordsys on the fiducials, such as "
            "ctf or neuromag, so its positions are not used"
        )
        return info
    positions = scale * np.reshape(electrodes["chanpos"], (-1, 3)) @ axes.T
    places = dict(zip(matlab.as_list(electrodes["label"]), positions, strict=True))
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    return info.set_montage(montage, on_missing="ignore", verbose="error")


def _to_volts(epochs: mne.BaseEpochs, trial: int) -> None:
    """FieldTrip keeps the unit of the original file, and `elec.chanunit` says V even for µV."""
    picks = mne.pick_types(epochs.info, eeg=True, exclude=())
    if not len(picks):
        return
    data = epochs.get_data(copy=False)
    steps = np.diff(np.nan_to_num(data[trial, picks]))
    if np.median(steps.std(axis=1)) > _LEAST_STEP_IN_MICROVOLTS:
        for pick in picks:
            data[:, pick] *= 1e-6
