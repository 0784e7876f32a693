"""`hpcconn status`: how far a study has come, without computing or writing anything."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path

from hpcconn import outputs as out
from hpcconn.commands.check import planned_graph
from hpcconn.commands.preflight import settings_problems
from hpcconn.config.loading import load_study
from hpcconn.config.study import Study, without_subjects
from hpcconn.engine import activity, supervision, tally
from hpcconn.engine.fingerprints import Fingerprints
from hpcconn.errors import InputError
from hpcconn.pipeline import plan
from hpcconn.pipeline.anatomy.grid import estimated_size
from hpcconn.pipeline.facts import Known
from hpcconn.store.claim import holder
from hpcconn.store.folder import ResultsFolder
from hpcconn.store.journal import Journal
from hpcconn.store.upkeep import existing_journal
from hpcconn.userfiles.textfiles import JsonObject

_STATES = ("done", "pending", "failed", "blocked")


def study_status(path: str | Path) -> JsonObject:
    """Counts of done, pending, failed and blocked tasks: in all, by stage and by subject.

    Those of a study file are for its present settings and inputs; those of a results folder are
    the latest run's. So are a study file's whose inputs are out of reach.
    """
    path = Path(path).absolute()
    if path.is_dir():
        journal = existing_journal(ResultsFolder(path))
        return _status(journal, *tally.read(journal), basis="latest run")
    study = load_study(path)
    journal = Journal.read(ResultsFolder(study.output))
    if not journal.runs:
        if problems := settings_problems(study):
            raise InputError(*problems)
    elif problems := plan.setting_problems(study) or _lost_inputs(study, journal):
        return _status(journal, *tally.read(journal), basis="latest run", problems=problems)
    return _status(journal, *_planned(study, journal), basis="study file", subjects=study.subjects)


def _lost_inputs(study: Study, journal: Journal) -> list[str]:
    """Inputs that the latest run read, and that this user cannot. Others may be optional."""
    was_there = {name: bool(stamp) for name, (stamp, _) in journal.inputs.items()}
    # The study may have been moved since.
    names = {Path(name).name for name, is_there in was_there.items() if is_there}
    paths = {path for task in plan.study_tasks(study) for path in task.inputs}
    return [
        f"{path} cannot be read."
        for path in sorted(paths)
        if was_there.get(str(path), path.name in names) and not os.access(path, os.R_OK)
    ]


def _planned(study: Study, journal: Journal) -> tuple[tally.Counts, list[tally.Failure], bool]:
    failed = dict(journal.failed)
    graph = planned_graph(study, journal, Fingerprints(journal.inputs))
    while node := graph.pop_ready():
        if failed.get(node.task.name, ("",))[0] == node.path:
            graph.fail(node.path, failed[node.task.name][1])
    exact = out.GRID.name() in journal.current
    if not exact:
        # The reference subject's facts are not at hand, so this is the unpruned grid.
        graph.add(plan.grid_tasks(study, estimated_size(study, Known())))
    return tally.count(graph), tally.failures(graph), exact


def _status(
    journal: Journal,
    counts: tally.Counts,
    failures: list[tally.Failure],
    exact: bool,
    *,
    basis: str,
    subjects: Iterable[str] | None = None,
    problems: Iterable[str] = (),
) -> JsonObject:
    if subjects is None:
        stored = journal.study.get("settings", {}).get("study", {})
        subjects = without_subjects(
            tuple(stored.get("subjects", ())), tuple(stored.get("exclude", ()))
        )
    total = dict.fromkeys(_STATES, 0)
    by_stage = {stage: total.copy() for stage, _, _ in counts}
    by_subject = {subject: total.copy() for subject in subjects}
    for (stage, subject, state), number in counts.items():
        for row in (total, by_stage[stage], by_subject.get(subject or "")):
            if row is not None:
                row[state] += number

    folder = journal.folder
    running = holder(folder, patience=2.5) if folder.exists() else None
    if running:
        state = "running"
    elif exact and total["done"] == sum(total.values()) and journal.outcome == "done":
        state = "done"
    else:
        state = "failed" if total["failed"] else "incomplete" if journal.runs else "not started"
    in_flight = activity.started(folder.scratch).values() if running else ()
    return {
        "state": state,
        "running": running,
        "last_run": journal.outcome if running else supervision.last_end(journal),
        "counts_are_of": basis,
        "counts_are_exact": exact,
        "problems": list(problems),
        "tasks": total,
        "stages": by_stage,
        "subjects": by_subject,
        "failures": failures,
        "unfinished_extras": [kind for kind in journal.extras if not journal.has_whole(kind)],
        "in_flight": [asdict(call) for call in in_flight],
        "log": str(log) if (log := supervision.last_log(journal)) else None,
    }


def remarks(status: JsonObject) -> Iterator[str]:
    """What the tables of a status do not show, a line each."""
    for failure in status["failures"]:
        yield f"Failed: {failure['task']}: {failure['cause']}"
    if problems := status["problems"]:
        more = f" ({len(problems) - 1} more like it)" if problems[1:] else ""
        yield f"These counts are the latest run's, not the study file's: {problems[0]}{more}"
    if not status["counts_are_exact"]:
        if status["counts_are_of"] == "study file":
            yield "Until the shared grid is known, pending counts are upper bounds."
        else:
            yield "The results folder does not list all pending tasks, so there may be more."
    if status["last_run"] in supervision.SUDDEN_ENDS:
        yield supervision.SUDDEN_ENDS[status["last_run"]]
    for kind in status["unfinished_extras"] if not status["running"] else ():
        yield f"The {kind} is unfinished. The same `hpcconn {kind}` command resumes it."
    is_all_done = status["tasks"]["done"] == sum(status["tasks"].values())
    if status["state"] == "incomplete" and is_all_done and not status["unfinished_extras"]:
        yield "The last run did not reach its end. `hpcconn run` finishes it."
    if calls := [activity.InFlight(**call) for call in status["in_flight"]]:
        yield f"In flight: {activity.listed(calls, 8)}"
