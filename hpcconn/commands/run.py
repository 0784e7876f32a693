"""Runs or resumes a study."""

import time
import traceback
from collections.abc import Container
from itertools import chain
from pathlib import Path

from hpcconn import outputs as out
from hpcconn.commands import extras
from hpcconn.commands.check import Needs, check_study
from hpcconn.commands.memory import Memory, worker_memory
from hpcconn.commands.preflight import check_inputs, settings_problems
from hpcconn.commands.report import bring_up_to_date, draw_report, withdraw_outdated
from hpcconn.config.loading import StudySource, read_study
from hpcconn.config.study import Study
from hpcconn.engine.graph import Graph
from hpcconn.engine.mpi import World
from hpcconn.engine.session import Session, open_session
from hpcconn.engine.signals import catching_signals
from hpcconn.errors import InputError, suggest
from hpcconn.outputs.output import OUTPUTS
from hpcconn.pipeline.extra import Extra, PlanExtra
from hpcconn.pipeline.plan import GridTasks, describe, grid_tasks, input_files, study_tasks
from hpcconn.store.folder import ResultsFolder
from hpcconn.store.patience import patiently

# What `until` runs: all that the report says of the recordings, and no head model or spectrum.
_STAGES_UNTIL = {
    "cleaning": (
        *(out.ALIGNMENT, out.CONTINUOUS, out.SEGMENTS, out.ICA, out.COMPONENTS, out.CLEANING),
        *(out.ELECTRODE_LIMITS, out.EPOCHS, out.NOISE, out.OWN_SENSORS, out.MATCHING, out.SENSORS),
        *(out.COREGISTRATION, out.QUALITY, out.EVOKED, out.CONFOUNDS),
        *(out.TRIAL_COUNTS, out.TRIAL_LIMITS, out.SUBJECT_LIMITS, out.TRIALS),
    )
}


def _stages_after(until: str) -> set[str]:
    if until not in _STAGES_UNTIL:
        raise InputError(f"A run cannot stop at {until!r}. {suggest(until, list(_STAGES_UNTIL))}")
    return set(OUTPUTS) - {output.stage for output in _STAGES_UNTIL[until]}


def run_study(
    source: StudySource,
    workers: int | None = None,
    ranks: int | None = None,
    stop_file: str | Path | None = None,
    later_tasks: GridTasks = grid_tasks,
    hold: Container[str] = (),
    until: str | None = None,
    plan_extra: PlanExtra | None = None,
) -> Study | None:
    """The study, once its tasks are done; None on MPI ranks other than 0.

    Stages in `hold` are left undone, and then no report is written. A run `until` a step stops
    there and writes the report so far, also if a subject has failed. `plan_extra` gives what to
    run beside the study, once that is finished.
    """
    hold = _stages_after(until) if until else hold
    with catching_signals():
        world = World(ranks)
        if world.rank > 0:
            world.serve()
            return None
        with world.coordinating():
            study, problems = read_study(source)
            if problems or settings_problems(study):
                check_study(study, problems)
            extra = plan_extra(study) if plan_extra else None
            started = time.monotonic()
            folder = ResultsFolder(study.output)
            with open_session(
                folder,
                world,
                workers,
                stop_file,
                lambda: worker_memory(study_tasks(study)),
                chain(input_files(study), *map(input_files, extra.studies if extra else ())),
            ) as session:
                journal, say = session.journal, session.progress.say
                known = check_inputs(
                    study, [], session.pool, session.fingerprints, journal.inspected, say
                )
                described = extras.check(session, extra) if extra else {}
                session.fit_workers(lambda: Memory.before_the_grid(study, extra).worker)
                scheduler = session.begin(describe(study))

                def approve(graph: Graph) -> None:
                    Needs.of(study, graph, known).require_disk(study)
                    withdraw_outdated(session)

                graph = scheduler.run(lambda: study_tasks(study, later_tasks), approve, hold)
                if until and any(node.state != "done" for node in graph.nodes.values()):
                    _stop_to_look(session, graph, until)
                    return study
                session.raise_failures(graph)
                is_whole = bool(until) or not hold
                if is_whole:
                    extras.drop_outdated(session)
                if extra:
                    graph = extras.run(session, scheduler, study, extra, described)
                session.progress.close()
                if study.report.enabled and is_whole:
                    bring_up_to_date(session)
                journal.end("done" if is_whole else "partial")
                if is_whole:
                    _say_findings(session, extra)
                say(
                    f"Done in {time.monotonic() - started:.0f} s: {scheduler.n_computed} tasks "
                    f"computed, {len(graph.nodes) - scheduler.n_computed} reused. "
                    f"Results are in {study.output}"
                )
            return study


def _say_findings(session: Session, extra: Extra | None) -> None:
    # Its libraries are slow to import, and the other ranks never need them.
    from hpcconn.commands.findings import closing_lines
    from hpcconn.results.opening import Results

    closing = extra.closing_lines if extra else closing_lines
    try:
        lines = patiently(lambda: list(closing(Results._from_journal(session.journal))))
    except Exception as error:  # the numbers are safe by now, so a flaw here fails no run
        session.progress.log(traceback.format_exc())
        lines = [f"Warning: the findings cannot be listed: {error}"]
    for line in lines:
        session.progress.say(line)


def _stop_to_look(session: Session, graph: Graph, until: str) -> None:
    session.progress.close()
    draw_report(session, full=True, cleaning_only=True)
    session.raise_failures(graph)
    session.journal.end("partial")
    session.progress.say(
        f"Stopped after {until}, as asked. Look at the subjects' pages of the report. Without "
        "--until, the same command goes on from here."
    )
