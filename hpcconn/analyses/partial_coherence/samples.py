"""The parcels' Fourier coefficients, for each subject and band of `[partial_coherence]`."""

from collections.abc import Iterator

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.partial_coherence import segments
from hpcconn.analyses.partial_coherence.estimates import sample_csd
from hpcconn.analyses.partial_coherence.outputs import PARCEL_SAMPLES
from hpcconn.analyses.partial_coherence.settings import PartialCoherenceSettings
from hpcconn.config.base import Interval
from hpcconn.config.conditions import Conditions
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.methods.inverse.weights import scalar_weights
from hpcconn.methods.spectra.estimators import window_samples
from hpcconn.outputs.output import numbered
from hpcconn.outputs.parcels import Parcels
from hpcconn.pipeline.anatomy.forward import field_bytes, leadfield
from hpcconn.pipeline.dimensions import dimensions, parcel_count
from hpcconn.pipeline.facts import Known, TrialFacts
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings.trial_source import TrialSource, open_trials, trial_source
from hpcconn.pipeline.spectra.trials import choose_trials, draw_arguments
from hpcconn.store.arrays import Arrays


def compute_samples(
    recording: TrialSource,
    sensors: Arrays,
    forward: Arrays,
    atlas: Arrays,
    conditions: Conditions,
    equalize: tuple[list[list[str]], int, str] | None,
    band: Interval,
    window: Interval | None,
    segment: float,
    inverse: str,
    reg: float,
    depth: float,
    limits: Arrays | None = None,
    consecutive: bool = False,
) -> Iterator[tuple[str, np.ndarray]]:
    """All conditions go through one filter."""
    trials, transform = open_trials(recording), sensors["transform"]
    _, drawn = choose_trials(trials, conditions, equalize, limits, consecutive)
    wanted = np.unique(np.concatenate(list(drawn.values())))
    sfreq, inside = trials.info["sfreq"], window_samples(trials.times, window)
    length = segments.segment_length(inside.stop - inside.start, sfreq, segment)
    frequencies = segments.segment_frequencies(band, segment)

    parts, covariance = [], np.zeros((len(transform),) * 2)
    for _, batch in trials.batches(sensors["channels"], wanted):
        cut = segments.cut_segments(transform @ batch[..., inside], length)
        parts.append(segments.fourier_samples(cut, sfreq, frequencies))
        if inverse == "lcmv":
            covariance += np.tensordot(cut, cut, ((0, 2), (0, 2)))
    samples = np.concatenate(parts)
    matrix = covariance if inverse == "lcmv" else sample_csd(samples).real
    fields, n_channels = leadfield(forward, sensors), len(sensors["channels"])
    weights = scalar_weights(inverse, fields, matrix, reg, n_channels=n_channels, depth=depth)
    weights = Parcels(atlas, forward["sources"]).weights(inverse, weights, matrix)
    by_trial = (samples @ weights.T).reshape(len(wanted), -1, len(weights))
    for index, indices in enumerate(drawn.values()):
        in_condition = by_trial[np.isin(wanted, indices)]
        yield from numbered(index, samples=in_condition.reshape(-1, len(weights)))


def _tasks(study: Study) -> Iterator[Task]:
    if (settings := study.section(PartialCoherenceSettings)) is None:
        return
    for subject in study.subjects:
        dims, n_parcels = dimensions(study, subject), parcel_count(study)
        seconds = dims.n_trials * dims.samples_in(settings.window) / dims.sfreq
        memory = dims.trial_memory + 5 * field_bytes(study, subject)
        for band, limits in settings.all_bands.items():
            arguments = {
                "recording": trial_source(study, subject),
                "sensors": out.SENSORS.need(subject),
                "forward": out.FORWARD.need(subject),
                "atlas": out.ATLAS.need(),
                **draw_arguments(study, subject, "partial_coherence"),
                "band": limits,
                **settings.model_dump(include={"window", "segment", "inverse", "reg", "depth"}),
            }
            a_signal = 16 * seconds * (limits[1] - limits[0] + 1 / settings.segment)
            yield PARCEL_SAMPLES.task(
                (subject, band),
                compute_samples,
                arguments,
                version=1 if settings.inverse == "mne" else 2,
                disk=a_signal * n_parcels,
                memory=memory + 4 * a_signal * (dims.rank + n_parcels),
            )


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    if (settings := study.section(PartialCoherenceSettings)) is None:
        return
    for band, limits in settings.all_bands.items():
        frequencies = segments.segment_frequencies(limits, settings.segment)
        if not len(frequencies) or frequencies[0] * settings.segment < 1 - 1e-9:
            yield (
                f"partial_coherence: segments of {settings.segment:g} s resolve multiples of "
                f"{1 / settings.segment:g} Hz, and {band} has none. Lengthen segment."
            )

    def check(facts: TrialFacts) -> Iterator[str]:
        yield from facts.band_problems("partial_coherence", settings.all_bands)
        sfreq, window = facts.sfreq, settings.window
        times = facts.times
        if window and max(times[0] - window[0], window[1] - times[-1]) > 1.0001 / sfreq:
            yield (
                f"partial_coherence.window {list(window)} lies outside the trials, which run from "
                f"{times[0]:.3f} to {times[-1]:.3f} s. Shorten it."
            )
            return
        n_times = len(times[window_samples(times, window)])
        per_trial = n_times // segments.segment_length(n_times, sfreq, settings.segment)
        if not per_trial:
            yield (
                f"partial_coherence.segment is {settings.segment:g} s, but only "
                f"{n_times / sfreq:.3g} s of each trial are analysed. Shorten it."
            )
            return
        for condition, n_trials in facts.counts(study.conditions).items():
            count = per_trial * min(n_trials, study.requested_trials or n_trials)
            if 0 < count < 2 * settings.folds:
                yield (
                    f"partial_coherence: {condition} has {count} segments, but {settings.folds} "
                    f"folds need {2 * settings.folds}. Add trials, or shorten segment."
                )

    yield from known.check(TrialFacts, check)


PLANNER = Planner(input_problems=_input_problems, tasks=_tasks, by_recording=True)
