"""Looks at the inputs, on the workers, before any task runs."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

from hpcconn.engine.fingerprints import Fingerprints, fingerprint
from hpcconn.engine.pool import Call, Pool
from hpcconn.engine.task import Task, label, output_path, summarize
from hpcconn.errors import InputError, RunFailed
from hpcconn.store.files import digest_text
from hpcconn.store.patience import is_passing
from hpcconn.userfiles.textfiles import JsonObject
from hpcconn.version import __version__

# What an inspection learned, as JSON. "notes" are shown to the user.
Facts = JsonObject


def _look(function: Callable[..., Facts], arguments: dict[str, object]) -> tuple[Facts, list[str]]:
    try:
        return function(**arguments), []
    except InputError as error:
        if is_passing(error):
            raise
        return getattr(error, "facts", {}), error.problems


def _hash_inputs(paths: Iterable[Path], pool: Pool, fingerprints: Fingerprints) -> dict[Path, str]:
    """Each unknown file once. Returns the cause for those that cannot be read."""
    calls = ((path, fingerprint, (path,)) for path in paths if not fingerprints.is_known(path))
    unreadable = {}
    for path, outcome in pool.outcomes(lambda: next(calls, None), lambda path: f"reading {path}"):
        if outcome.state == "done":
            fingerprints.add(path, outcome.value)
        else:
            unreadable[path] = outcome.cause
    return unreadable


class PartlyUsable(InputError):
    """Problems from an inspection that still learned `facts`, on which other checks can go on."""

    def __init__(self, facts: Facts, *problems: str) -> None:
        super().__init__(*problems)
        self.facts = facts


def inspect(
    inspections: Iterable[Task], pool: Pool, fingerprints: Fingerprints, passed: dict[str, Facts]
) -> tuple[list[tuple[Task, Facts]], list[str]]:
    """The facts of each inspection, and all problems.

    An inspection is a task without needs, which returns facts or raises InputError. Those in
    `passed` are not repeated, and `passed` is left holding the present ones.
    """
    tasks = list(inspections)
    earlier = dict(passed)
    passed.clear()
    facts: dict[int, Facts] = {}
    problems: dict[int, list[str]] = {}

    inputs = [task.inputs for task in tasks]
    unreadable = _hash_inputs(dict.fromkeys(chain(*inputs)), pool, fingerprints)

    def key(index: int) -> str:
        summary = summarize(tasks[index].arguments, fingerprints.digest)  # type: ignore[arg-type]
        # A later release may look closer, and facts may name their files.
        places = digest_text(repr([str(path) for path in inputs[index]]))
        return f"{__version__}/{places}/{output_path(tasks[index], summary)}"

    def calls() -> Iterator[Call]:
        for index, task in enumerate(tasks):
            if causes := [unreadable[path] for path in inputs[index] if path in unreadable]:
                problems[index] = [f"{label(task.name)} cannot be read: {causes[0]}"]
            elif (known := key(index)) in earlier:
                facts[index] = passed[known] = earlier[known]
            else:
                yield index, _look, (task.function, task.arguments)

    pending = calls()
    for index, outcome in pool.outcomes(
        lambda: next(pending, None), lambda index: f"checking {label(tasks[index].name)}"
    ):
        if outcome.state == "disk full":
            raise RunFailed(
                f"The temporary folder {tempfile.gettempdir()} is full. Free some space, or name "
                "another in TMPDIR. Finished work is kept, and the same command resumes."
            )
        if outcome.state != "done":
            problems[index] = [f"{label(tasks[index].name)} cannot be read: {outcome.cause}"]
            continue
        facts[index], problems[index] = outcome.value
        facts[index]["notes"] = [*facts[index].get("notes", []), *outcome.notes]
        if not problems[index]:
            known = key(index)
            passed[known] = facts[index]
            fingerprints.keep("passed", [known, facts[index]])
    return (
        [(tasks[index], facts[index]) for index in sorted(facts)],
        [problem for index in sorted(problems) for problem in problems[index]],
    )
