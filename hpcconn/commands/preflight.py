"""Every check that comes before computing, reported together."""

import warnings
from collections.abc import Callable

from hpcconn.config.study import Study
from hpcconn.engine.fingerprints import Fingerprints
from hpcconn.engine.inspection import Facts, inspect
from hpcconn.engine.pool import Pool
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, Note
from hpcconn.pipeline import dimensions, plan
from hpcconn.pipeline.facts import Known, name_subjects
from hpcconn.store.folder import ResultsFolder


def settings_problems(study: Study) -> list[str]:
    return plan.setting_problems(study) + ResultsFolder(study.output).problems()


def _with_subjects(inspected: list[tuple[Task, Facts]], n_recordings: int) -> list[str]:
    """The inspections' notes. One that is not about everybody says whom it is about."""
    about: dict[str, dict[str, None]] = {}
    for task, facts in inspected:
        for text in facts["notes"]:
            about.setdefault(text, {}).update({task.subject: None} if task.subject else {})
    return [
        f"{text} ({name_subjects(list(labels))})" if 0 < len(labels) < n_recordings else text
        for text, labels in about.items()
    ]


def check_inputs(
    study: Study,
    problems: list[str],
    pool: Pool,
    fingerprints: Fingerprints,
    passed: dict[str, Facts],
    say: Callable[[str], None],
) -> Known:
    """The facts by recording, on which the estimates of the study's tasks rest from now on.

    Raises InputError with the earlier `problems` and all new ones.
    """
    inspected, unreadable = inspect(plan.inspections(study), pool, fingerprints, passed)
    known = dimensions.inspected(study)
    for task, facts in inspected:
        known.facts[task.subject].update(facts)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Note)
        found = list(plan.input_problems(study, known))
    if problems := [*problems, *unreadable, *found]:
        raise InputError(*problems)
    notes = _with_subjects(inspected, len(study.labels(*study.subjects)))
    notes += [str(warning.message) for warning in caught if issubclass(warning.category, Note)]
    for text in dict.fromkeys(notes):
        say(f"Note: {text}")
    return known
