"""Which trials each condition uses. Fewer trials give higher coherence and lower power."""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.base import DrawsTrials
from hpcconn.config.conditions import Conditions
from hpcconn.config.statistics import tied_groups
from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task
from hpcconn.errors import InputError, note
from hpcconn.methods.spectra.pooling import condition_weights
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.contrasts import usable_models
from hpcconn.pipeline.facts import Known, TrialFacts, name_subjects
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings.trial_source import TrialSource, open_trials, trial_source
from hpcconn.recordings.trials import Trials
from hpcconn.store.arrays import Arrays, Items

Indices = dict[str, np.ndarray]


def _levelled(counts: dict[str, int], groups: list[list[str]]) -> dict[str, int]:
    return counts | {
        name: min(counts[each] for each in group) for group in groups for name in group
    }


def choose_trials(
    trials: Trials,
    conditions: Conditions,
    equalize: tuple[list[list[str]], int, str] | None,
    limits: Arrays | None = None,
    consecutive: bool = False,
) -> tuple[Indices, Indices]:
    """The indices of each condition's trials: all of them, and those drawn.

    equalize: the groups of conditions that get equal counts, the seed, and the subject.
    consecutive: draw one stretch. Overlapping trials that lie apart would hold more data.
    """
    every = {name: trials.chosen(selection) for name, selection in conditions.items()}
    if equalize is None:
        return every, every
    groups, seed, subject = equalize
    counts = {name: len(indices) for name, indices in every.items()}
    if limits is not None:
        counts = {name: min(count, limits["counts"][name]) for name, count in counts.items()}
    counts, drawn = _levelled(counts, groups), {}
    for name, indices in every.items():
        rng = np.random.default_rng([seed, zlib.crc32(f"{subject}\0{name}".encode())])
        if consecutive:
            first = rng.integers(len(indices) - counts[name] + 1)
            drawn[name] = indices[first : first + counts[name]]
        else:
            drawn[name] = np.sort(rng.permutation(indices)[: counts[name]])
    return every, drawn


def _tied_conditions(study: Study, settings: DrawsTrials) -> list[list[str]]:
    """The sets of conditions that contrasts tie together, whose trial counts are made equal."""
    groups = tied_groups(map(study.weights, study.contrasts if settings.equalize_trials else ()))
    return sorted(sorted(group) for group in groups if len(group) > 1)


def _rule(study: Study, settings: DrawsTrials) -> Arguments:
    """The arguments of `trial_limits` that the settings give."""
    models = study.whole.remembered("models", lambda: usable_models(study.whole)).values()
    between = [model for model in models if model.predictor and settings.equalize_trials]
    return {
        "compared": sorted({subject for model in between for subject in model.subjects}),
        "tested": sorted({condition for model in between for condition in model.weights}),
        "requested": study.requested_trials,
    }


def _has_rule(study: Study, settings: DrawsTrials) -> bool:
    return not study.input.csd and any(_rule(study, settings).values())


def has_limits(study: Study, settings: DrawsTrials) -> bool:
    """Whether counts are set together with other recordings'. Power maps then use the draw too."""
    return bool(study.recording) or _has_rule(study, settings)


def drawing_sections(study: Study) -> dict[str, DrawsTrials]:
    """The sections that draw trials, by name. Ready-made CSDs have no trials."""
    sections = {"spectra": study.spectra, **study.analysis_sections} if study.has_trials else {}
    return {name: each for name, each in sections.items() if isinstance(each, DrawsTrials)}


def draw_arguments(study: Study, subject: str, section: str = "spectra") -> Arguments:
    """The arguments of `choose_trials`, for the settings of one section."""
    settings = drawing_sections(study)[section]
    groups, limited = _tied_conditions(study, settings), has_limits(study, settings)
    arguments: Arguments = {"conditions": study.conditions, "equalize": None}
    if groups or limited:
        arguments["equalize"] = ([] if study.recording else groups, settings.seed, subject)
        if study.epochs.overlap:
            arguments["consecutive"] = True
    if study.recording:
        arguments["limits"] = out.SUBJECT_LIMITS.need(section, subject)
    elif limited:
        arguments["limits"] = out.TRIAL_LIMITS.need(section)
    return arguments


def trial_limits(
    counts: Mapping[str, Mapping[str, int]],
    compared: list[str],
    tested: list[str],
    requested: int | None,
) -> dict[str, int]:
    """The most trials to use of each condition, from `counts` by subject and condition.

    The `compared` subjects get equally many, also of conditions that are not `tested` between them,
    since those too shape the filters.
    """
    limits, problems = {}, []
    for condition in next(iter(counts.values())):
        by_subject = {subject: by_condition[condition] for subject, by_condition in counts.items()}
        among_compared = {
            subject: by_subject[subject] for subject in compared if subject in by_subject
        }
        fewest = min(among_compared.values(), default=max(by_subject.values()))
        limit = requested or fewest
        if among_compared and condition not in tested:
            limit = min(limit, fewest)
        limits[condition] = limit
        if among_compared and fewest < limit:
            short = [subject for subject, count in among_compared.items() if count < limit]
            problems.append(
                f"spectra.trials is {limit}, but {condition} has fewer in {name_subjects(short)}, "
                f"and a contrast between subjects needs equal counts. Lower it to {fewest}, or "
                "name them in study.exclude."
            )
        elif short := [subject for subject, count in by_subject.items() if count < limit]:
            note(
                f"{condition} has under {limit} trials in {name_subjects(short)}, so fewer are used"
            )
        if limit == fewest != requested and fewest < (
            most := max(among_compared.values(), default=0)
        ):
            setting = [subject for subject, count in among_compared.items() if count == fewest]
            note(
                f"every subject gives {fewest} trials of {condition} at most, of up to {most}, "
                f"since a contrast compares subjects. The limit is set by {name_subjects(setting)}"
            )
    if problems:
        raise InputError(*problems)
    return limits


def count_trials(
    recording: TrialSource, conditions: Conditions, after: Arrays | None = None
) -> Items:
    every, _ = choose_trials(open_trials(recording), conditions, None)
    return {"counts": {name: len(indices) for name, indices in every.items()}}


def _joined(counted: Iterable[Arrays]) -> dict[str, int]:
    return {name: count for each in counted for name, count in each["counts"].items()}


def limit_trials(counted: dict[str, list[Arrays | None]], **rule: Any) -> Items:
    """A subject whose trials could not be read sets no limit, so that the others can go on."""
    counts = {
        subject: _joined(filter(None, recordings))
        for subject, recordings in counted.items()
        if all(recordings)
    }
    if not counts:
        raise InputError("no subject has trials.")
    return {"counts": trial_limits(counts, **rule)}


def limit_subject(counted: list[Arrays], groups: list[list[str]], limits: Arrays | None) -> Items:
    """Equal counts for each group of conditions, whichever recordings they are of."""
    counts = _joined(counted)
    if limits is not None:
        counts = {name: min(count, limits["counts"][name]) for name, count in counts.items()}
    return {"counts": _levelled(counts, groups)}


def describe_trials(
    recording: TrialSource,
    subtract_evoked: bool,
    after: Arrays | None = None,
    **draw: Any,
) -> Items:
    trials = open_trials(recording)
    every, drawn = choose_trials(trials, **draw)
    return {
        "used": {name: len(indices) for name, indices in drawn.items()},
        "seconds": len(trials.times) / trials.info["sfreq"],
        "every": condition_weights(list(every.values()), subtract_evoked),
        "drawn": condition_weights(list(drawn.values()), subtract_evoked),
    }


def pooled_matrix(spectra: Arrays, trials: Arrays | None, drawn: bool) -> np.ndarray:
    """(channel, channel) of all conditions, with each trial weighing alike where they are known."""
    csds = spectra["equalized_csd" if drawn else "csd"]
    weights = None if trials is None else trials["drawn" if drawn else "every"]
    return np.average(csds, axis=0, weights=weights)


def described_trials(study: Study, subject: str) -> Need | None:
    return None if study.input.csd else out.TRIALS.need("spectra", subject)


def _recording_tasks(study: Study) -> Iterator[Task]:
    sections = drawing_sections(study)
    for subject in study.subjects if sections else ():
        # Wait for the sensors' task, which says why if the cleaning left a condition no trial.
        sensors = (out.OWN_SENSORS if study.recording else out.SENSORS).need(subject)
        source = {"recording": trial_source(study, subject), "after": replace(sensors, keyed=False)}
        if any(has_limits(study, settings) for settings in sections.values()):
            yield out.TRIAL_COUNTS.task(
                subject, count_trials, source | {"conditions": study.conditions}
            )
        for section, settings in sections.items():
            arguments = source | {"subtract_evoked": getattr(settings, "subtract_evoked", False)}
            arguments |= draw_arguments(study, subject, section)
            yield out.TRIALS.task((section, subject), describe_trials, arguments)


def _limit_tasks(study: Study) -> Iterator[Task]:
    def counted(subject: str, optional: bool) -> list[Need]:
        return [out.TRIAL_COUNTS.need(label, optional=optional) for label in study.labels(subject)]

    for section, settings in drawing_sections(study).items():
        if has_rule := _has_rule(study, settings):
            everyone = {"counted": {subject: counted(subject, True) for subject in study.subjects}}
            yield out.TRIAL_LIMITS.task(section, limit_trials, everyone | _rule(study, settings))
        for subject in study.subjects if study.input.recordings else ():
            arguments = {
                "counted": counted(subject, False),
                "groups": _tied_conditions(study, settings),
                "limits": out.TRIAL_LIMITS.need(section) if has_rule else None,
            }
            yield out.SUBJECT_LIMITS.task((section, subject), limit_subject, arguments)


def _setting_problems(study: Study) -> Iterator[str]:
    if study.requested_trials == 1 and study.spectra and study.spectra.subtract_evoked:
        yield "spectra.subtract_evoked leaves nothing of one trial. Raise spectra.trials."


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    counts: dict[str, dict[str, int]] = defaultdict(dict)
    for part in study.parts:
        for subject, facts in known.of_part(part).all(TrialFacts).items():
            counts[subject] |= facts.counts(part.conditions)
    whole = {
        subject: by_condition
        for subject, by_condition in counts.items()
        if len(by_condition) == len(study.conditions)
    }
    for settings in drawing_sections(study).values():
        if whole and _has_rule(study, settings):
            try:
                trial_limits(whole, **_rule(study, settings))
            except InputError as error:
                yield from error.problems


LIMITS = Planner(_setting_problems, input_problems=_input_problems, tasks=_limit_tasks)
PLANNER = Planner(tasks=_recording_tasks, by_recording=True)
