"""Continuous Neuromag recordings with a planted link, blinks, heartbeats and a faulty sensor."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy import signal

from hpcconn.anatomy.heads.head_surfaces import read_fiducials, read_scalp
from hpcconn.anatomy.templates.cortex import built_in_file

TRIGGER = "STI101"
EYE_CHANNELS = ("EEG061", "EEG062")
HEART_CHANNEL = "EEG063"
# In fsaverage's MRI coordinates (m): near the left and right central sulcus.
LINK_ENDS = np.array([[-0.042, -0.022, 0.052], [0.042, -0.022, 0.052]])
LINK_BAND = (17.0, 25.0)
_CENTRE = np.array([0.0, 0.015, 0.045])  # of the brain, in head coordinates
_BACKGROUND_SOURCES = 150


def head_to_mri() -> np.ndarray:
    """The true (4, 4) transform of the simulated head, which is fsaverage's."""
    return mne.read_trans(built_in_file("trans"))["trans"]


def neuromag_info(sfreq: float, shift: Sequence[float] = (0, 0, 0)) -> mne.Info:
    """306 sensors with trigger, eye and heart channels, around a head moved by `shift` (m)."""
    sensors = mne.channels.read_meg_canonical_info("neuromag", verbose="error")
    info = mne.create_info(
        [name.replace(" ", "") for name in sensors["ch_names"]]
        + [*EYE_CHANNELS, HEART_CHANNEL, TRIGGER],
        sfreq,
        [*sensors.get_channel_types(), "eog", "eog", "ecg", "stim"],
    )
    for channel, sensor in zip(info["chs"], sensors["chs"], strict=False):
        channel.update(loc=sensor["loc"], coil_type=sensor["coil_type"], logno=sensor["logno"])
    to_head = np.linalg.inv(head_to_mri())
    lpa, nasion, rpa = apply_trans(to_head, read_fiducials(built_in_file("fiducials")))
    scalp = apply_trans(to_head, read_scalp(built_in_file("head"))[0])
    shape = scalp[scalp[:, 2] > 0.01][::10]
    info.set_montage(
        mne.channels.make_dig_montage(
            lpa=lpa, nasion=nasion, rpa=rpa, hsp=shape, coord_frame="head"
        )
    )
    position = mne.transforms.translation(*(np.array([0.0, 0.012, 0.055]) - shift))
    info["dev_head_t"] = mne.Transform("meg", "head", position)
    info["line_freq"] = 50.0
    return info


def simulate_raw(
    info: mne.Info,
    duration: float,
    triggers: Mapping[float, int],
    *,
    linked: Sequence[int] = (),
    artifacts: bool = True,
    sensor_noise: bool = True,
    noisy_channel: str | None = None,
    seed: int = 0,
) -> mne.io.RawArray:
    """A recording of `duration` s with a trigger code at each time (s) of `triggers`.

    Two sources at LINK_ENDS are always active in LINK_BAND. They are coherent from 0.3 s before
    to 1 s after each trigger whose code is in `linked`. The brain signal and the noise depend on
    `seed` alone, so the same call without artifacts gives the truth.
    """
    rng = np.random.default_rng(seed)
    sfreq = info["sfreq"]
    n_times = round(duration * sfreq)
    band = signal.butter(4, LINK_BAND, "bandpass", fs=sfreq, output="sos")
    ends = signal.sosfiltfilt(band, rng.standard_normal((2, n_times)))
    ends *= 2e-8 / ends.std()
    lagged = np.roll(ends[0], max(1, round(0.006 * sfreq)))
    data = np.zeros((info["nchan"], n_times))
    for time, code in triggers.items():
        at = round(time * sfreq)
        data[info["ch_names"].index(TRIGGER), at : at + round(0.03 * sfreq) + 2] = code
        if code in linked:
            span = slice(max(0, at - round(0.3 * sfreq)), at + round(sfreq))
            ends[1, span] = 0.95 * lagged[span] + 0.31 * ends[1, span]

    gain = _gain(info)
    background = signal.lfilter(
        [1], [1, -np.exp(-50 / sfreq)], rng.standard_normal((_BACKGROUND_SOURCES, n_times))
    )
    background *= 4e-9 / background.std()
    np.matmul(gain, np.vstack([ends, background]), out=data[: len(gain)])
    del background
    density = {"grad": 3e-13, "mag": 3e-15, "eog": 5e-7, "ecg": 5e-7, "stim": 0.0}  # per sqrt(Hz)
    for row, kind in zip(data, info.get_channel_types(), strict=True):
        row += sensor_noise * density[kind] * np.sqrt(sfreq / 2) * rng.standard_normal(n_times)
    raw = mne.io.RawArray(data, info, verbose="error")
    if artifacts:
        mne.simulation.add_eog(raw, random_state=seed, verbose="error")
        mne.simulation.add_ecg(raw, random_state=seed, verbose="error")
    if noisy_channel:
        row = raw.get_data(noisy_channel)
        raw[info["ch_names"].index(noisy_channel)] = 30 * row.std() * rng.standard_normal(n_times)
    return raw


def _gain(info: mne.Info) -> np.ndarray:
    """(sensor, source) fields of the link's ends and of fixed background sources, in T/(A m)."""
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((_BACKGROUND_SOURCES, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    background = _CENTRE + directions * rng.uniform(0.04, 0.065, (_BACKGROUND_SOURCES, 1))
    positions = np.vstack([apply_trans(np.linalg.inv(head_to_mri()), LINK_ENDS), background])
    moments = np.vstack([[[0, 1, 0]] * 2, rng.standard_normal((_BACKGROUND_SOURCES, 3))])
    moments /= np.linalg.norm(moments, axis=1, keepdims=True)
    with mne.use_log_level("error"):
        sources = mne.setup_volume_source_space(pos={"rr": positions, "nn": moments})
        sphere = mne.make_sphere_model(_CENTRE, head_radius=None)
        forward = mne.make_forward_solution(info, None, sources, sphere, eeg=False)
    return np.einsum("csx,sx->cs", forward["sol"]["data"].reshape(-1, len(positions), 3), moments)


def write_bids_run(
    raw: mne.io.BaseRaw, root: Path, subject: str, run: int, names: Mapping[str, int]
) -> Path:
    """Add `raw` to a BIDS dataset as a run of the task "link". `names` label its trigger codes."""
    import mne_bids

    path = mne_bids.BIDSPath(subject, task="link", run=run, datatype="meg", root=root)
    written = mne_bids.write_raw_bids(
        raw,
        path,
        events=mne.find_events(raw, TRIGGER, verbose="error"),
        event_id=dict(names),
        format="FIF",
        allow_preload=True,
        verbose="error",
    )
    return Path(written.fpath)
