"""Each condition's evoked response and time-frequency power at the sensors."""

from collections.abc import Iterator

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.conditions import Conditions
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.methods.spectra.time_frequency import WaveletPower
from hpcconn.pipeline.dimensions import dimensions
from hpcconn.pipeline.facts import Known, TrialFacts
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings.trial_source import TrialSource, open_trials, trial_source
from hpcconn.store.arrays import Arrays, Items

_TIME_POINTS = 40
_N_FREQUENCIES = 12
_USUAL_RANGE = (4.0, 40.0)


def average_trials(
    recording: TrialSource,
    sensors: Arrays,
    conditions: Conditions,
    frequencies: tuple[float, ...] | None,
    limits: tuple[float, float],
    n_cycles: float | None,
) -> Items:
    trials, projector = open_trials(recording), sensors["projector"]
    sfreq, times = trials.info["sfreq"], trials.times
    high = min(limits[1], 0.45 * sfreq)
    usual = np.geomspace(min(limits[0], high / 4), high, _N_FREQUENCIES).round(2)
    chosen = np.unique(frequencies or usual)
    cycles = np.full(len(chosen), n_cycles) if n_cycles else np.clip(chosen / 2, 2, 7)
    points = np.arange(0, len(times), -(-len(times) // _TIME_POINTS))
    wavelets = WaveletPower(sfreq, chosen, cycles, points)
    projected = not np.array_equal(projector, np.eye(len(projector)))

    evoked = np.zeros((len(conditions), len(projector), len(times)))
    power = np.zeros((*evoked.shape[:2], len(chosen), len(points)))
    for index, selection in enumerate(conditions.values()):
        indices = trials.chosen(selection)
        for _, batch in trials.batches(sensors["channels"], indices):
            batch = projector @ batch if projected else batch
            evoked[index] += batch.sum(axis=0) / len(indices)
            # An offset would ring where a wavelet overhangs the trial's edge.
            power[index] += wavelets.total(batch - batch.mean(axis=2, keepdims=True)) / len(indices)
    return {
        "evoked": evoked.astype(np.float32),
        "times": times,
        "kinds": trials.info.get_channel_types(sensors["channels"]),
        "power": power.astype(np.float32),
        "frequencies": chosen,
        "points": points,
        "coverage": wavelets.coverage(len(times)),
    }


def _tasks(study: Study) -> Iterator[Task]:
    edges = [*_USUAL_RANGE, *(edge for band in study.bands.values() for edge in band)]
    for subject in study.subjects if study.has_evoked else ():
        arguments = {
            "recording": trial_source(study, subject),
            "sensors": out.SENSORS.need(subject),
            "conditions": study.conditions,
            "frequencies": study.evoked.frequencies,
            "limits": (min(edges), max(edges)),
            "n_cycles": study.evoked.n_cycles,
        }
        dims = dimensions(study, subject)
        n_points = _TIME_POINTS * (len(study.evoked.frequencies or ()) or _N_FREQUENCIES)
        size = 4 * len(study.conditions) * dims.channels * (dims.n_times + n_points)
        memory = dims.trial_memory + 4 * size
        yield out.EVOKED.task(subject, average_trials, arguments, disk=size, memory=memory)


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    def check(facts: TrialFacts) -> Iterator[str]:
        if max(study.evoked.frequencies or [0]) > facts.sfreq / 2:
            yield (
                f"evoked.frequencies go beyond the Nyquist frequency of {facts.sfreq / 2:g} Hz. "
                "Lower them."
            )

    if study.has_evoked:
        yield from known.check(TrialFacts, check)


PLANNER = Planner(input_problems=_input_problems, tasks=_tasks, by_recording=True)
