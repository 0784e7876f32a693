"""Band-limited power over time, for each subject and band of `[networks]`."""

from collections.abc import Iterator

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.networks import band_power
from hpcconn.analyses.networks.component_inverse import component_maps, sensor_components
from hpcconn.analyses.networks.leakage import symmetric_orthogonalization
from hpcconn.analyses.networks.outputs import BAND_POWER, BAND_WEIGHTS, SENSOR_COMPONENTS
from hpcconn.analyses.networks.settings import NetworksSettings
from hpcconn.config.base import Interval
from hpcconn.config.conditions import Conditions, with_where
from hpcconn.config.study import Study
from hpcconn.engine.inspection import Facts
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note
from hpcconn.methods.inverse.weights import scalar_weights
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.parcels import Parcels
from hpcconn.pipeline.anatomy.forward import field_bytes, leadfield
from hpcconn.pipeline.anatomy.template import template_size
from hpcconn.pipeline.dimensions import dimensions, parcel_count
from hpcconn.pipeline.facts import Known, StretchFacts, TemplateFacts, TrialFacts, as_facts
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings.cutting import wanted_events
from hpcconn.pipeline.recordings.trial_source import TrialSource, open_trials, trial_source
from hpcconn.recordings import stretches
from hpcconn.recordings.signal_space import ChannelFacts
from hpcconn.recordings.trials import Trials, matching
from hpcconn.store.arrays import Arrays, Items

_ICA_SAMPLES = 60_000
_JOIN_ADVICE = (
    "Cut resting data into consecutive trials (epochs.length), without resampling or decimating "
    "the epochs afterwards"
)

# The pooled trials: of some event names, all (None), or of conditions of which one has a `where`
Events = list[str] | Conditions | None


def _pooled(trials: Trials, events: Events) -> np.ndarray:
    return trials.pooled(events) if isinstance(events, dict) else matching(trials.events, events)


def stream_arguments(study: Study, subject: str) -> Arguments:
    """What `Stream` takes: the trials of all conditions, pooled."""
    by_name = wanted_events(study) or None
    return {
        "recording": trial_source(study, subject),
        "sensors": out.SENSORS.need(subject),
        "events": study.conditions if with_where(study.conditions) else by_name,
    }


def n_columns(study: Study) -> int:
    """Roughly how many sources or parcels have power."""
    settings = study.section(NetworksSettings)
    by_source = settings and settings.level == "sources"
    return template_size(study) if by_source else parcel_count(study)


class Stream:
    """A subject's good data in the signal space, read anew on every pass."""

    def __init__(self, recording: TrialSource, sensors: Arrays, events: Events) -> None:
        self.trials, self.sensors = open_trials(recording), sensors
        self.indices = _pooled(self.trials, events)
        self.sfreq = self.trials.info["sfreq"]

    def pieces(self, reduction: np.ndarray | None = None) -> Iterator[band_power.Piece]:
        transform = self.sensors["transform"]
        transform = transform if reduction is None else reduction @ transform
        return stretches.pieces(self.trials, self.indices, self.sensors["channels"], transform)

    def power(
        self, weights: Arrays, smoothing: float, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Ticks (time,) and power (time, source or parcel), through `make_band_weights`' output."""
        blocks = list(
            band_power.band_power(
                self.pieces(weights.get("reduction")),
                self.sfreq,
                tuple(weights["band"]),
                weights["weights"],
                smoothing=smoothing,
                step=step,
            )
        )
        if sum(len(ticks) for ticks, _ in blocks) < 2:
            raise InputError(f"too little good data is left for power over time. {_JOIN_ADVICE}.")
        ticks, power = map(np.concatenate, zip(*blocks, strict=True))
        return ticks, power


def fit_components(
    recording: TrialSource, sensors: Arrays, events: Events, components: int, seed: int
) -> Items:
    stream = Stream(recording, sensors, events)
    stride = -(-len(stream.indices) * len(stream.trials.times) // _ICA_SAMPLES)
    data = [(values - values.mean(axis=0))[::stride].copy() for _, values in stream.pieces()]
    mixing, unmixing, noise = sensor_components(np.concatenate(data), components, seed)
    return {"mixing": mixing, "unmixing": unmixing, "noise": noise}


def make_band_weights(
    recording: TrialSource,
    sensors: Arrays,
    events: Events,
    forward: Arrays,
    band: Interval,
    atlas: Arrays | None,
    leakage_correction: bool,
    reg: float = 0,
    components: Arrays | None = None,
    depth: float = 0,
) -> Items:
    """For each source or, given an `atlas`, each parcel. `components` choose the minimum norm."""
    stream = Stream(recording, sensors, events)
    fields = leadfield(forward, sensors)
    items = {"band": band, "columns": forward["sources"]}
    if components is not None:
        items["reduction"] = components["unmixing"]
    covariance = band_power.band_covariance(
        stream.pieces(items.get("reduction")), stream.sfreq, band
    )
    inverse = "lcmv" if components is None else "mne"
    if components is None:
        n_channels = len(sensors["channels"])
        weights = scalar_weights(inverse, fields, covariance, reg, n_channels=n_channels)[:, None]
    else:
        weights, items["reg"] = component_maps(
            fields, components["mixing"], components["noise"], depth
        )
    if atlas is not None:
        rows = Parcels(atlas, forward["sources"]).weights(inverse, weights, covariance)
        if leakage_correction:
            rows = symmetric_orthogonalization(rows @ covariance @ rows.T) @ rows
        weights, items["columns"] = rows[:, None], np.arange(len(rows))
    return items | {"weights": weights}


def compute_band_power(
    recording: TrialSource,
    sensors: Arrays,
    events: Events,
    weights: Arrays,
    smoothing: float,
    step: float,
) -> Items:
    stream = Stream(recording, sensors, events)
    ticks, power = stream.power(weights, smoothing, step)
    good = stretches.stretch_lengths(stream.trials, stream.indices).sum()
    if len(ticks) * step < good / 2:
        note(
            f"gaps are so frequent that {good:.0f} s of good data give power at {len(ticks)} times"
        )
    return {"times": ticks * step, "power": power, "columns": weights["columns"]}


def _tasks(study: Study) -> Iterator[Task]:
    if (settings := study.section(NetworksSettings)) is None:
        return
    weighing: Arguments = {"former_name": "make_weights"}
    weighing |= {"version": 2 if settings.inverse == "lcmv" else 1}
    for subject in study.subjects:
        dims, fields = dimensions(study, subject), field_bytes(study, subject)
        size = 4 * n_columns(study) * dims.seconds / settings.step
        n_components = min(settings.components, dims.rank)
        n_weights = 3 * n_components if settings.inverse == "mne" else dims.rank
        weighing["disk"] = 8 * n_columns(study) * n_weights
        weighing["memory"] = dims.trial_memory + 5 * fields
        filtering = {"disk": size, "memory": dims.trial_memory + 3 * size}
        source = stream_arguments(study, subject)
        inverse: Arguments = {"reg": settings.reg}
        if settings.inverse == "mne":
            arguments = source | {"components": settings.components, "seed": settings.seed}
            memory = dims.trial_memory + 32 * _ICA_SAMPLES * dims.rank
            cost = {"disk": 16 * dims.rank * n_components, "memory": memory}
            yield SENSOR_COMPONENTS.task(subject, fit_components, arguments, **cost)
            inverse = {"components": SENSOR_COMPONENTS.need(subject), "depth": settings.depth}
        for band, limits in settings.bands.items():
            arguments = source | inverse
            arguments |= {
                "forward": out.FORWARD.need(subject),
                "band": limits,
                "atlas": out.ATLAS.need() if settings.level == "parcels" else None,
                "leakage_correction": settings.leakage_correction,
            }
            yield BAND_WEIGHTS.task((subject, band), make_band_weights, arguments, **weighing)
            arguments = source | {"weights": BAND_WEIGHTS.need(subject, band)}
            arguments |= settings.model_dump(include={"smoothing", "step"})
            yield BAND_POWER.task((subject, band), compute_band_power, arguments, **filtering)


def _setting_problems(study: Study) -> Iterator[str]:
    if (settings := study.section(NetworksSettings)) is None:
        return
    if study.input.is_continuous and not study.epochs.length:
        yield "networks needs unbroken resting data. Set epochs.length, as in length = 2."
    if settings.leakage_correction and settings.level != "parcels":
        yield 'networks.leakage_correction works on parcels. Set networks.level = "parcels".'


def inspect_stretches(recording: TrialSource, events: Events) -> Facts:
    try:
        trials = open_trials(recording)
        indices = _pooled(trials, events)
    except InputError:
        return {}  # The recording's inspection says why.
    if not len(indices):
        return {}
    if isinstance(recording, list) and (problem := stretches.joining_problem(trials, indices)):
        raise InputError(f"networks needs unbroken data from {recording[0]}, but {problem}")
    return as_facts(StretchFacts(float(stretches.stretch_lengths(trials, indices).max())))


def _inspections(study: Study) -> Iterator[Task]:
    for subject in study.subjects if study.section(NetworksSettings) and study.input.epochs else ():
        arguments = stream_arguments(study, subject)
        del arguments["sensors"]
        yield Task(("stretches", subject), inspect_stretches, arguments, subject)


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    if (settings := study.section(NetworksSettings)) is None:
        return
    n_parcels = len(template.names) if (template := known.get(TemplateFacts)) else 0
    needed = max(2 * settings.smoothing, settings.windows.length if settings.nodes else 0)

    def too_short(facts: StretchFacts) -> Iterator[str]:
        if facts.longest < needed:
            advice = "Name longer blocks in study.conditions" if study.epochs.length else None
            yield (
                f"networks needs {needed:g} s of unbroken data, but the trials join into at most "
                f"{facts.longest:.3g} s. {advice or _JOIN_ADVICE}."
            )

    def too_many_parcels(facts: ChannelFacts) -> Iterator[str]:
        limits = {"the data's rank": study.input.rank or facts.rank}
        if settings.inverse == "mne":
            limits["networks.components"] = settings.components
        for name, limit in limits.items():
            if settings.leakage_correction and n_parcels > limit:
                yield (
                    f"networks.leakage_correction: the {n_parcels} parcels outnumber {name}, "
                    f"{limit}. Use an atlas with fewer parcels, or turn the correction off."
                )

    yield from known.check(TrialFacts, lambda f: f.band_problems("networks.bands", settings.bands))
    yield from known.check(StretchFacts, too_short)
    yield from known.check(ChannelFacts, too_many_parcels)


PLANNER = Planner(_setting_problems, _inspections, _input_problems, _tasks, by_recording=True)
