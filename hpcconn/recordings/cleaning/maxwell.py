"""Maxwell filtering, and when it does not apply."""

from __future__ import annotations

import mne
import numpy as np

from hpcconn.anatomy.heads.placeholders import meg_rows, unlocated_sensors
from hpcconn.config.preprocessing import MaxwellSettings
from hpcconn.errors import InputError
from hpcconn.recordings.cleaning import moments
from hpcconn.recordings.cleaning.head import HEAD_CENTRE
from hpcconn.recordings.raw import Run
from hpcconn.recordings.signal_space import spatial_filter
from hpcconn.userfiles.textfiles import missing_file_problem


def sss_rank(info: mne.Info) -> int | None:
    """The number of components that Maxwell filtering kept, or None if it was not done."""
    if not (sss := spatial_filter(info)):
        return None
    inside = (sss["in_order"] + 1) ** 2 - 1
    return int(np.sum(sss["components"][:inside])) if "components" in sss else inside


def why_no_maxwell(info: mne.Info) -> str | None:
    """Why the step leaves this recording alone, or None if it filters it."""
    if sss_rank(info) is not None:
        return "it was already done"
    if not {"grad", "mag"} <= set(info.get_channel_types()):
        return "it needs the magnetometers and planar gradiometers of a Neuromag system"
    if any(projector["active"] for projector in info["projs"]):
        return "projectors were already applied to the data"
    return None


def expansion_origin(info: mne.Info) -> np.ndarray:
    """The centre of the digitised head shape in head coordinates (m), or a typical centre."""
    try:
        radius, centre, _ = mne.bem.fit_sphere_to_headshape(info, units="m", verbose="error")
    except (ValueError, RuntimeError):  # too few points
        return HEAD_CENTRE
    plausible = 0.05 < radius < 0.13 and np.linalg.norm(centre - HEAD_CENTRE) < 0.04
    return centre if plausible else HEAD_CENTRE


def maxwell_filter(
    raw: mne.io.BaseRaw,
    recording: Run,
    settings: MaxwellSettings,
    destination: np.ndarray,
    origin: np.ndarray,
    positions: np.ndarray | None,
) -> mne.io.BaseRaw:
    """Filter `raw`, rebuild its bad channels, and move it to the head position `destination`."""
    raw.drop_channels(unlocated_sensors(raw.info))  # they cannot be rebuilt
    mne.channels.fix_mag_coil_types(raw.info)
    duration, sfreq = settings.st_duration, raw.info["sfreq"]
    if duration:
        # MNE overlaps the buffers by half, which needs an even number of samples.
        duration = min(round(duration * sfreq), raw.n_times - 1) // 2 * 2 / sfreq
    try:
        return mne.preprocessing.maxwell_filter(
            raw,
            origin=origin,
            calibration=recording.calibration,
            cross_talk=recording.cross_talk,
            st_duration=duration,
            st_correlation=settings.st_correlation,
            destination=mne.Transform("meg", "head", destination),
            head_pos=positions,
            verbose="error",
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Maxwell filtering of {recording.path} failed: {error} Check the head position and "
            '[preprocessing.maxwell], or take "maxwell" out of preprocessing.steps.'
        ) from error


def maxwell_moments(
    raw: mne.io.BaseRaw,
    recording: Run,
    settings: MaxwellSettings,
    destination: np.ndarray,
    origin: np.ndarray,
) -> moments.Moments:
    """Plain SSS of a still head, by the matrix that `maxwell_filter` gives for unit input."""
    raw.drop_channels(unlocated_sensors(raw.info))
    unit = mne.io.RawArray(np.eye(raw.info["nchan"]), raw.info, verbose="error")
    filtered = maxwell_filter(unit, recording, settings, destination, origin, None)
    meg = meg_rows(raw.info)
    return moments.through_operator(raw, filtered.get_data(meg)[:, meg], filtered.info)


def check_machine_files(recording: Run) -> None:
    """Refuse a calibration or cross-talk file that is missing, empty or of another kind."""
    for path, key in ((recording.calibration, "calibration"), (recording.cross_talk, "cross_talk")):
        if path is None:
            continue
        if problem := missing_file_problem(path):
            raise InputError(f"preprocessing.maxwell.{key}: {problem}")
        try:
            if key == "calibration":
                whole = len(mne.preprocessing.read_fine_calibration(path)["ch_names"]) > 0
            else:
                whole = "CHANNEL_DECOUPLER" in mne.io.show_fiff(path)
        except Exception:  # the readers fail in many ways on a damaged file
            whole = False
        if not whole:
            raise InputError(f"{path} is not a MaxFilter {key} file. Copy it again.")
