"""The latest run's plan in counts, kept beside its log so that `status` needs no study file."""

import json
import os
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import TypedDict

from hpcconn.engine.graph import Graph
from hpcconn.engine.task import label
from hpcconn.store.journal import Journal
from hpcconn.store.sharing import share

# Tasks by stage, subject and state: done, pending, failed or blocked
Counts = Counter[tuple[str, str | None, str]]


class Failure(TypedDict):
    task: str
    subject: str | None
    cause: str


def count(graph: Graph) -> Counts:
    return Counter(
        (n.task.stage, n.task.subject, "pending" if n.state in ("waiting", "ready") else n.state)
        for n in graph.nodes.values()
    )


def failures(graph: Graph) -> list[Failure]:
    return [
        {"task": label(name), "subject": node.task.subject, "cause": node.cause}
        for name, node in graph.nodes.items()
        if node.state == "failed"
    ]


def _file(journal: Journal) -> Path:
    return journal.folder.log(len(journal.runs)).with_name("plan.json")


def write(graph: Graph) -> None:
    """No result depends on this file, so a run goes on without it."""
    content = {
        "run": len(graph.journal.runs),
        "is_whole": not any(n.task.then and n.state != "done" for n in graph.nodes.values()),
        "counts": [[*key, number] for key, number in count(graph).items()],
        "failures": failures(graph),
    }
    draft = _file(graph.journal).with_suffix(".new")
    with suppress(OSError):
        try:
            draft.write_text(json.dumps(content))
            share(draft)
            os.replace(draft, _file(graph.journal))
        finally:
            draft.unlink(missing_ok=True)


def read(journal: Journal) -> tuple[Counts, list[Failure], bool]:
    """The counts as they stand now, the failures, and whether every task is counted."""
    counts, is_whole = Counts(), journal.outcome == "done"
    failed: list[Failure] = [
        {"task": label(name), "subject": None, "cause": cause}
        for name, (_, cause) in journal.failed.items()
    ]
    planned = Counts((str(name[0]), None, "failed") for name in journal.failed)
    with suppress(OSError, ValueError, KeyError, TypeError):
        content = json.loads(_file(journal).read_bytes())
        if content["run"] == len(journal.runs):
            planned = Counts({tuple(row[:3]): row[3] for row in content["counts"]})
            failed, is_whole = content["failures"], content["is_whole"]
    # What is done is the journal's to say: it is newer, and files may have been lost since.
    for (stage, subject, state), number in planned.items():
        counts[stage, subject, "pending" if state == "done" else state] += number
    recorded = Counts()
    for record in journal.current.values():
        stage = str(record.name[0])
        recorded[stage, record.subject, "pending"] += 1
        with suppress(FileNotFoundError, NotADirectoryError):
            if os.path.getsize(journal.file(record).path) == record.stamp[0]:
                counts[stage, record.subject, "done"] += 1
    counts |= recorded
    for stage, subject, _ in recorded:
        counts[stage, subject, "pending"] -= counts[stage, subject, "done"]
    return counts, failed, is_whole
