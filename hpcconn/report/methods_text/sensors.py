"""The methods text on what each subject's header records: sensors, SSS, projectors, whitening."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from hpcconn import outputs as out
from hpcconn.config.windows import noise_window
from hpcconn.outputs.output import Output
from hpcconn.recordings.cleaning.continuous import notch_frequencies
from hpcconn.recordings.raw import sensor_names
from hpcconn.recordings.sensors.electrodes import REFERENCE
from hpcconn.recordings.sensors.projectors import BRIDGE, MATCHED, projector
from hpcconn.recordings.signal_space import read_header_bytes
from hpcconn.report.methods_text.main_methods import span_words
from hpcconn.report.methods_text.references import Citations
from hpcconn.report.words import among, extent, listed, variants
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.store.arrays import Arrays

# The coils of 4D, CTF, KIT, BabySQUID, Artemis, KRISS and Compumedics that MNE types as "mag"
_AXIAL_COILS = (4002, 5001, 6001, 7001, 7501, 9001, 9101, 9102)
_MOVEMENT_JOBS = (FIFF.FIFFV_SSS_JOB_MOVEC_FIT, FIFF.FIFFV_SSS_JOB_MOVEC_QUA)


def by_recording(results: SharedResults, output: Output) -> list[Arrays]:
    return [reader(results).read(output, label) for label in reader(results).recordings]


def sensor_kinds(info: mne.Info, names: list[str]) -> list[str]:
    """What these sensors are, with each kind once."""
    coils = {channel["ch_name"]: int(channel["coil_type"]) for channel in info["chs"]}
    kinds = set()
    for name, mne_type in zip(names, info.get_channel_types(names), strict=True):
        if mne_type == "eeg":
            kinds.add("electrodes")
        elif mne_type == "grad":
            kinds.add("planar gradiometers")
        elif coils[name] & 0xFFFF in _AXIAL_COILS:  # the upper bits are CTF's compensation grade
            kinds.add("axial gradiometers")
        else:
            kinds.add("magnetometers")
    return sorted(kinds, reverse=True)


def sss_method(records: list[dict[str, Any]], cite: Citations) -> str | None:
    """How these entries of a header's `proc_history` Maxwell filtered the data, if they did."""
    parts = [record.get("max_info", {}) for record in records]
    spatial = [part["sss_info"] for part in parts if "in_order" in part.get("sss_info", {})]
    temporal = [part["max_st"] for part in parts if part.get("max_st")]
    if not (spatial or temporal):
        return None
    if temporal:
        kind = "temporal SSS" if spatial else "the temporal projection of tSSS alone"
        method = f"{kind} {cite('Taulu and Simola, 2006')}"
        if "buflen" in temporal[0] and "subspcorr" in temporal[0]:
            method += (
                f" in {temporal[0]['buflen']:.3g} s buffers at a correlation limit of "
                f"{temporal[0]['subspcorr']:.3g}"
            )
    else:
        method = f"SSS {cite('Taulu and Kajola, 2005')}"
    extras = {
        "fine calibration": any(part.get("sss_cal") for part in parts),
        "cross-talk correction": any(part.get("sss_ctc") for part in parts),
        "movement compensation": any(each.get("job") in _MOVEMENT_JOBS for each in spatial),
    }
    used = [name for name, is_used in extras.items() if is_used]
    return f"{method}, using {listed(used)}" if used else method


@dataclass(frozen=True)
class Header:
    """What the text says of a recording's header, which is too large to hold for a whole cohort.

    earlier_sss, own_sss: the `sss_method` before hpcconn read the data, and that of its own step.
    kinds_in_use, good_kinds: the `sensor_kinds` that are analysed, and those of all good sensors.
    """

    sfreq: float
    line_freq: float | None
    notches: list[float]
    earlier_sss: str | None
    own_sss: str | None
    compensation_grade: int | None
    has_references: bool
    n_projected: int
    kinds_in_use: list[str]
    good_kinds: list[str]

    @classmethod
    def read(cls, results: SharedResults, recording: str, cite: Citations) -> Header:
        stored, study = reader(results).read(out.SENSORS, recording), reader(results).study
        info = read_header_bytes(stored["info"])
        records, is_continuous = info["proc_history"], study.input.is_continuous
        n_own = int(is_continuous and reader(results).read(out.ALIGNMENT, recording)["maxwell"])
        return cls(
            info["sfreq"],
            info["line_freq"],
            notch_frequencies(info, study.preprocessing),
            sss_method(records[n_own:], cite),  # the latest comes first
            sss_method(records[:n_own], cite),
            info.compensation_grade,
            len(mne.pick_types(info, ref_meg=True, exclude="bads")) > 0,
            _n_projected(info, stored["channels"]),
            sensor_kinds(info, stored["channels"]),
            sensor_kinds(info, sensor_names(info, good=True)) if is_continuous else [],
        )


def earlier_steps(results: SharedResults, headers: list[Header]) -> Iterator[str]:
    """What was done to the data before hpcconn read them."""
    source = reader(results).study.parts[0].input
    if source.csd:
        yield "The analysis started from ready-made cross-spectral densities."
    elif source.epochs:
        rates = extent(round(header.sfreq, 1) for header in headers)
        yield f"The analysis started from ready-made epochs, sampled at {rates} Hz."
    methods = [header.earlier_sss for header in headers]
    for method, some in variants(methods) if source.channels != "eeg" else ():
        yield f"The data had already been Maxwell filtered{some} with {method}."


def _n_projected(info: mne.Info, names: list[str]) -> int:
    """The dimensions of these channels that are lost to the projectors in the file."""
    # Preprocessing lists the components and bridges that it removed as projectors too.
    ours = rf"ICA-\d+|{BRIDGE}|{REFERENCE}|Average EEG reference|{MATCHED}"
    recorded = [each for each in info["projs"] if not re.fullmatch(ours, each["desc"])]
    return len(names) - round(np.trace(projector({"projs": recorded}, names)))


def _noise(results: SharedResults) -> str:
    source = reader(results).study.input
    if source.noise_cov == "empty_room":
        return "the noise covariance of an empty-room recording"
    if source.noise_cov != "baseline":
        return "a ready-made noise covariance"
    if (span := noise_window(reader(results).study)) and not source.noise_window:
        return f"the covariance of the compared windows, from {span_words(span, 's')}"
    if span:
        times = span_words(span, "s")
    elif len(starts := {round(start, 3) for start in reader(results).trial_facts("tmin")}) == 1:
        times = f"{starts.pop():g} to 0 s"
    else:
        times = "their start to 0 s"
    return f"the noise covariance of the trials' baseline, from {times}"


def in_use(results: SharedResults, headers: list[Header], cite: Citations) -> Iterator[str]:
    stored = by_recording(results, out.SENSORS)
    grades = [str(header.compensation_grade or "") for header in headers]
    for grade, some in variants(grades):
        yield f"The data were analysed with CTF gradient compensation of order {grade}{some}."
    projected = [header.n_projected for header in headers]
    if any(projected):
        yield (
            f"The recordings' signal-space projectors {cite('Uusitalo and Ilmoniemi, 1997')}, of "
            f"rank {extent(filter(None, projected))}, were applied to the data and the lead "
            f"fields{among([n > 0 for n in projected])}."
        )
    if reader(results).study.input.has_eeg:
        yield "EEG data and lead fields were referenced to the average of the good electrodes."
    kinds = [listed(header.kinds_in_use) for header in headers]
    for kind, some in variants(kinds):
        of_kind = [each for each, its in zip(stored, kinds, strict=True) if its == kind]
        yield (
            f"The analysis used {extent(len(each['channels']) for each in of_kind)} {kind}{some}, "
            f"with a rank of {extent(each['rank'] for each in of_kind)}."
        )
    if reader(results).study.input.noise_cov:
        yield f"Data and lead fields were whitened with {_noise(results)}."
