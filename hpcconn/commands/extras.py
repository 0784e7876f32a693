"""Runs a sweep or a sensitivity analysis beside the stated study, which stays the result."""

from itertools import chain

from hpcconn import outputs as out
from hpcconn.commands.preflight import check_inputs
from hpcconn.commands.report import withdraw_outdated
from hpcconn.config.study import Study
from hpcconn.engine.graph import Graph
from hpcconn.engine.scheduler import Scheduler
from hpcconn.engine.session import Session
from hpcconn.errors import InputError
from hpcconn.pipeline.extra import Extra
from hpcconn.pipeline.plan import study_tasks
from hpcconn.pipeline.planner import GridSize
from hpcconn.store.published import extra_basis, valid_extras
from hpcconn.userfiles.textfiles import JsonObject


def check(session: Session, extra: Extra) -> JsonObject:
    """Once the study's inputs have passed: what the journal keeps of the extra.

    That has each variant's keys of inspections as "inspected", and their further "facts".
    """
    journal, progress = session.journal, session.progress
    stated, problems = dict(journal.inspected), []
    facts = journal.extras.get(extra.kind, {}).get("facts", {}) | stated
    keys: list[list[str]] = []
    for name, variant in extra.variants.items():
        passed, notes = dict(facts), list[str]()
        try:
            check_inputs(variant, [], session.pool, session.fingerprints, passed, notes.append)
        except InputError as error:
            problems += [f"With {name}: {problem}" for problem in error.problems]
        for text in (text for text in notes if text not in progress.said):
            progress.say(f"With {name}: {text}")
        facts |= passed
        keys.append(list(passed))
    journal.inspected = stated
    if problems:
        raise InputError(*problems)
    others = {key: facts[key] for key in chain(*keys) if key not in stated}
    return extra.describe() | {"facts": others, "inspected": keys}


def drop_outdated(session: Session) -> None:
    """Once the study is finished."""
    journal = session.journal
    if outdated := sorted(journal.extras.keys() - valid_extras(journal).keys()):
        for kind in outdated:
            journal.drop_extra(kind)
            session.progress.say(f"The earlier {kind} was of other results, and is dropped.")
        journal.rewrite()


def run(
    session: Session, scheduler: Scheduler, study: Study, extra: Extra, described: JsonObject
) -> Graph:
    """The study's tasks are planned again, so that the extra's can need them."""
    journal = session.journal
    grid = journal.open(journal.current[out.GRID.name()])
    size = GridSize(grid["n_kept"], grid["n_pairs"])
    journal.drop_extra(extra.kind)
    # Evoked responses come and go with the report, and nothing rests on them.
    stages = sorted({str(name[0]) for name in journal.view().current} - {out.EVOKED.stage})
    basis = {"stages": stages, "basis": extra_basis(journal, stages)}
    journal.extras[extra.kind] = described | basis
    for key, values in extra.tried.items():
        known = journal.tried.setdefault(key, [])
        known += [value for value in values if value not in known]
    graph = scheduler.run(
        lambda: chain(study_tasks(study), extra.tasks(size)), lambda _: withdraw_outdated(session)
    )
    session.raise_failures(graph)
    journal.extras[extra.kind]["n_tasks"] = len(journal.names_of(extra.kind))
    journal.rewrite()
    return graph
