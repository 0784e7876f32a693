"""Each subject's quality figures, and every decision that preprocessing made."""

from collections.abc import Iterator
from typing import NotRequired, TypedDict

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.conditions import Conditions
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.outputs.decisions import Runs, bad_row, cleaning_figures, decision_rows
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.dimensions import dimensions
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings.trial_source import TrialSource, open_trials, trial_source
from hpcconn.recordings.datasets.heads import placement, uses_template
from hpcconn.recordings.datasets.runs import runs
from hpcconn.recordings.raw import sensor_names
from hpcconn.recordings.signal_space import read_header_bytes
from hpcconn.recordings.trials import Trials
from hpcconn.store.arrays import Arrays, Items
from hpcconn.userfiles.textfiles import JsonObject

_SPECTRUM_TRIALS = 30
_HIGHEST_FREQUENCY = 150.0


class _Preprocessed(TypedDict):
    runs: Runs
    alignment: Arrays
    cleaning: Arrays
    ica: Arrays | None
    looks: NotRequired[Arrays]


def summarize_subject(
    sensors: Arrays,
    recording: TrialSource | None,
    conditions: Conditions,
    coregistration: Arrays | None,
    anatomy: str,
    preprocessing: _Preprocessed | None,
) -> Items:
    info = read_header_bytes(sensors["info"])
    items: dict[str, object] = {"channel_types": info.get_channel_types(sensors["channels"])}
    figures: JsonObject = {}
    if recording:
        trials = open_trials(recording)
        for name, selection in conditions.items():
            figures[f"trials_{name}"] = len(trials.chosen(selection))
        items |= _sensor_spectra(trials, sensors)
    decisions = [bad_row("channel", None, name=name, cause="marked") for name in info["bads"]]
    figures |= {
        "kept_fraction": None,
        "bad_channels": len(decisions),
        "components_removed": None,
        "rank": sensors["rank"],
        "head_movement": None,
        "run_distance": None,
        "coregistration_error": coregistration["error"] if coregistration else None,
        "coregistration": coregistration["method"] if coregistration else "forward model",
        "anatomy": anatomy,
    }
    if coregistration and "scale" in coregistration:
        figures["template_scale"] = coregistration["scale"]
    if preprocessing:
        outputs, cleaning = preprocessing["runs"], preprocessing["cleaning"]
        looks = preprocessing.get("looks")
        decisions = decision_rows(outputs, cleaning, preprocessing["ica"], looks)
        figures |= cleaning_figures(decisions, outputs, cleaning, preprocessing["alignment"])
        good = sensor_names(read_header_bytes(cleaning["info"]), good=True)
        items["components"] = cleaning["removed"]
        items["patterns"] = cleaning["patterns"][:, [good.index(n) for n in sensors["channels"]]]
    return items | {"figures": figures, "decisions": decisions}


def _sensor_spectra(trials: Trials, sensors: Arrays) -> dict[str, np.ndarray]:
    """(channel, frequency) power densities of some trials, tapered by a Hann window."""
    sfreq, length = trials.info["sfreq"], min(len(trials.times), round(2 * trials.info["sfreq"]))
    frequencies = np.fft.rfftfreq(length, 1 / sfreq)
    frequencies = frequencies[frequencies <= _HIGHEST_FREQUENCY]
    some = np.unique(np.linspace(0, len(trials.events) - 1, _SPECTRUM_TRIALS).astype(int))
    taper, projector = np.hanning(length + 2)[1:-1], sensors["projector"]
    power = np.zeros((len(projector), len(frequencies)))
    for _, batch in trials.batches(sensors["channels"], some):
        batch = projector @ batch[:, :, :length]
        spectra = np.fft.rfft((batch - batch.mean(axis=2, keepdims=True)) * taper)
        power += np.sum(np.abs(spectra[:, :, : len(frequencies)]) ** 2, axis=0)
    return {"frequencies": frequencies, "spectra": 2 * power / (len(some) * sfreq * taper @ taper)}


def _preprocessing(study: Study, subject: str) -> Arguments:
    outputs = (out.CONTINUOUS, out.SEGMENTS, out.EPOCHS)
    has_ica = "ica" in study.preprocessing.steps
    looks = {"looks": out.COMPONENTS.need(subject)} if has_ica and study.input.has_eeg else {}
    return looks | {
        "runs": {
            each.run: {output.stage: output.need(subject, each.run) for output in outputs}
            for each in runs(study, subject)
        },
        "alignment": out.ALIGNMENT.need(subject),
        "cleaning": out.CLEANING.need(subject),
        "ica": out.ICA.need(subject) if has_ica else None,
    }


def _anatomy(study: Study, subject: str) -> str:
    if uses_template(study, subject):
        return "template"
    has_skull = study.anatomy.forward or placement(study, subject).head.inner_skull.exists()
    return "own" if has_skull else "fitted skull"


def _tasks(study: Study) -> Iterator[Task]:
    for subject in study.subjects:
        arguments = {
            "sensors": out.SENSORS.need(subject),
            "recording": None if study.input.csd else trial_source(study, subject),
            "conditions": study.conditions,
            "coregistration": None if study.anatomy.forward else out.COREGISTRATION.need(subject),
            "anatomy": _anatomy(study, subject),
            "preprocessing": _preprocessing(study, subject) if study.input.is_continuous else None,
        }
        dims = dimensions(study, subject)
        size = 4 * dims.channels * min(dims.n_times, 4 * _HIGHEST_FREQUENCY) + 150 * dims.n_trials
        yield out.QUALITY.task(
            subject, summarize_subject, arguments, disk=size, memory=dims.trial_memory
        )


PLANNER = Planner(tasks=_tasks, by_recording=True)
