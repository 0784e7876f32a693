"""Ready-made cross-spectral densities, in place of trials and the spectra stage."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from pathlib import Path

import mne
import numpy as np

from hpcconn import outputs as out
from hpcconn.config.base import Band
from hpcconn.config.study import Study
from hpcconn.engine.inspection import Facts
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note
from hpcconn.methods.metrics.table import METRICS
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.dimensions import dimensions
from hpcconn.pipeline.facts import as_facts
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings.sensors import (
    Noise,
    channels_in_use,
    covariance_file,
    noise_source,
    open_noise,
    readable_covariance,
    rehearsed_rank,
    sensor_items,
    with_noise,
)
from hpcconn.recordings import signal_space as channels_in
from hpcconn.recordings.csd import CsdFile, forward_header, read_csd, read_header, with_csd_channels
from hpcconn.recordings.noise import MOST_MAXWELL_RANK, filled_dimensions
from hpcconn.store.arrays import Arrays, Items
from hpcconn.userfiles.textfiles import channels_not_among

_MANY_SAMPLES = 10**6
_MAXWELL_RANKS = range(55, 81)


def _open(files: list[Path], header: Path, from_forward: bool) -> tuple[list[CsdFile], mne.Info]:
    opened = [read_csd(path) for path in files]
    return opened, with_csd_channels(_header(header, from_forward), opened)


def _header(path: Path, from_forward: bool) -> mne.Info:
    return forward_header(path) if from_forward else read_header(path)


def describe_csd_sensors(
    channels: str,
    rank: int | None,
    noise: Noise,
    files: list[Path],
    header: Path,
    from_forward: bool,
) -> Items:
    opened, info = _open(files, header, from_forward)
    whitening = open_noise(noise)
    names = channels_in_use(info, channels, whitening)
    info = with_noise(info, channels, whitening)
    matrix = whitening.on(names) if whitening else None
    return sensor_items(info, names, _covariance(opened, names), _MANY_SAMPLES, rank, matrix)


def _covariance(files: list[CsdFile], names: list[str]) -> np.ndarray:
    return reduce(np.add, (file.on(names).real.sum(axis=0) for file in files))


def import_spectra(files: list[Path], conditions: list[str], sensors: Arrays, band: Band) -> Items:
    """The items of the spectra stage. The files do not say how many trials they stand for."""
    opened, projector = map(read_csd, files), sensors["projector"]
    means = [np.tensordot(file.weights(band), file.on(sensors["channels"]), 1) for file in opened]
    csd = projector @ np.array(means) @ projector
    return {
        "conditions": conditions,
        "csd": csd,
        "equalized_csd": csd,
        "n_trials": [None] * len(files),
        "equalized_trials": [[]] * len(files),
    }


def inspect_csd(
    channels: str,
    bands: list[Band],
    rank: int | None,
    noise: Path | None,
    files: list[Path],
    header: Path,
    from_forward: bool,
) -> Facts:
    opened, info = _open(files, header, from_forward)
    for band in bands:
        used = [np.flatnonzero(file.weights(band)) for file in opened]
        kept = [
            np.hstack([f.bins[at] for at in indices])
            for f, indices in zip(opened, used, strict=True)
        ]
        for file, frequencies in zip(opened, kept, strict=True):
            if frequencies.shape != kept[0].shape or not np.allclose(frequencies, kept[0]):
                raise InputError(
                    f"{file.path} and {opened[0].path} have different frequencies within "
                    f"{list(band)}, so they cannot be compared. Compute them alike."
                )
    where = f"{opened[0].path} with {header}"
    facts = channels_in.channel_facts(info, channels, where)
    if whitening := readable_covariance(noise):
        info = with_noise(info, channels, whitening)
        facts = channels_in.channel_facts(info, channels, where)
    names, covariance = facts.channels, _covariance(opened, facts.channels)
    _compare_with_header(opened, channels, bands, covariance, names, header, from_forward)
    found = rehearsed_rank(where, info, names, covariance, _MANY_SAMPLES, rank, whitening)
    return as_facts(replace(facts, rank=found))


def _compare_with_header(
    opened: list[CsdFile],
    kind: str,
    bands: list[Band],
    covariance: np.ndarray,
    names: list[str],
    header: Path,
    from_forward: bool,
) -> None:
    """The files say nothing of their sensors, so these are the only signs of a wrong header."""
    info = _header(header, from_forward)
    good = channels_in.good_channels(info, kind)
    for file in opened:
        if absent := channels_not_among(good, file.channels):
            note(
                f"missing from {file.path}, and so left out of all conditions: {', '.join(absent)}"
            )
    if from_forward:
        return
    advice = "Name in input.info the very data from which the CSD was computed"
    low, high = info["highpass"], info["lowpass"]
    if outside := [list(band) for band in bands if band[1] <= low or band[0] >= high]:
        raise InputError(
            f"{header} holds {low:g} to {high:g} Hz, and nothing of the band {outside[0]}. "
            f"{advice}, or change spectra.bands."
        )
    filled, maxwell = filled_dimensions(covariance), channels_in.is_maxwell_filtered(info)
    moved = "Maxwell filtering can change the head position"
    if maxwell and filled == len(names) > MOST_MAXWELL_RANK:
        note(f"{header} is Maxwell filtered, but {opened[0].path} has full rank. {moved}. {advice}")
    elif (
        not maxwell
        and "grad" in info.get_channel_types()
        and filled in _MAXWELL_RANKS
        and len(names) > MOST_MAXWELL_RANK
    ):
        note(
            f"{opened[0].path} has a rank of {filled}, as after Maxwell filtering, which "
            f"{header} has not had. {moved}. {advice}"
        )


def _source(study: Study, subject: str) -> Arguments:
    pattern, header = study.input.csd or "", study.input.info or study.anatomy.forward or ""
    return {
        "files": [study.path(pattern, subject=subject, condition=c) for c in study.conditions],
        "header": study.path(header, subject=subject),
        "from_forward": not study.input.info,
    }


def _tasks(study: Study) -> Iterator[Task]:
    for subject in study.subjects if study.input.csd else ():
        source, dims = _source(study, subject), dimensions(study, subject)
        size = 2 * dims.csd_bytes(study)
        # The files are read whole, and hold one triangle of each matrix.
        memory = 4 * (size + sum(path.stat().st_size for path in source["files"] if path.is_file()))
        used = {"channels": study.input.channels, "rank": study.input.rank}
        arguments = source | used | {"noise": noise_source(study, subject)}
        cost = {"disk": dims.sensor_bytes, "memory": memory}
        yield out.SENSORS.task(subject, describe_csd_sensors, arguments, version=2, **cost)
        for band, limits in study.bands.items():
            arguments = {
                "files": source["files"],
                "conditions": list(study.conditions),
                "sensors": out.SENSORS.need(subject),
                "band": limits,
            }
            for window in study.windows:
                yield out.SPECTRA.task(
                    (subject, band, window), import_spectra, arguments, disk=size, memory=memory
                )


def _setting_problems(study: Study) -> Iterator[str]:
    if not (pattern := study.input.csd):
        return
    if not (study.input.info or study.anatomy.forward):
        yield (
            "input.csd: a CSD file does not say where its sensors were. Name a FIF file of the "
            "same recording in input.info, or forward models in anatomy.forward."
        )
    if len(study.conditions) > 1 and "{condition}" not in pattern:
        yield "input.csd has no {condition}, so all conditions would be one file. Add it."
    if study.input.noise_cov == "baseline":
        yield 'input.noise_cov = "baseline" needs trials. With input.csd, name covariance files.'
    if (spectra := study.spectra) is None:
        yield "[spectra] is missing. Its bands say which frequencies of input.csd to use."
    needs_trials = {
        "spectra.baseline": study.baseline,
        "spectra.subtract_evoked": spectra and spectra.subtract_evoked,
        "spectra.trials": spectra and spectra.trials,
        "several windows": len(study.windows) > 1,
        'inverse = "lcmv"': "lcmv" in (study.connectivity.inverse, study.power_inverse),
        "connectivity.external_channels": study.connectivity.external_channels,
        "evoked.enabled": study.evoked.enabled,
        **{f"[{name}]": True for name in study.analysis_sections},
        **{
            n: METRICS[n].family.reads not in ("csd", "model")
            for n in study.metrics_in_use
            if n in METRICS
        },
    }
    if asked := [name for name, is_asked in needs_trials.items() if is_asked]:
        yield f"These need trials, and input.csd has none: {', '.join(asked)}. Remove them."


def _inspections(study: Study) -> Iterator[Task]:
    if study.input.csd and (study.input.info or study.anatomy.forward):
        for subject in study.subjects:
            used = {
                "channels": study.input.channels,
                "bands": list(study.bands.values()),
                "rank": study.input.rank,
                "noise": covariance_file(study, subject),
            }
            yield Task(("recording", subject), inspect_csd, _source(study, subject) | used, subject)


PLANNER = Planner(_setting_problems, _inspections, tasks=_tasks)
