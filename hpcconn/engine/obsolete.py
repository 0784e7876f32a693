"""Which stored outputs a run will not need, known as early as it is certain.

`clean` has only the journal, and is wanted most after a run that filled the disk. A task's file is
known once its inputs are, and until then any stored output of its stage may turn out to be it.
"""

import json
from collections import Counter, defaultdict
from pathlib import Path

from hpcconn.engine.fingerprints import input_stamp
from hpcconn.engine.task import Task
from hpcconn.store.journal import Journal
from hpcconn.userfiles.textfiles import JsonObject
from hpcconn.version import __version__


def is_same_analysis(journal: Journal, study: JsonObject) -> bool:
    """Whether what the last run could not use is of no use to a run of `study` either."""
    inputs = [*journal.inputs.items(), *journal.hashed.items()]
    return (
        json.dumps(journal.study) == json.dumps(study)
        and [run["versions"]["hpcconn"] for run in journal.runs[-1:]] == [__version__]
        and all(input_stamp(Path(name)) == known[0] for name, known in inputs)
    )


class Obsolescence:
    """Follows a graph's tasks. Gives up a stage's other outputs once all its files are known."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._unclaimed: dict[str, set[str]] = defaultdict(set)
        for path in journal.stored:
            self._unclaimed[path.partition("/")[0]].add(path)
        self._unplaced: Counter[str] = Counter()
        self._yet_to_list = 0  # tasks that will bring more, of any stage

    def listed(self, task: Task) -> None:
        self._unplaced[task.stage] += 1
        if task.then:
            self._yet_to_list += 1

    def placed(self, task: Task, path: str) -> None:
        self._unplaced[task.stage] -= 1
        self._unclaimed.get(task.stage, set()).discard(path)
        self._journal.obsolete.discard(path)

    def done(self, task: Task) -> None:
        if task.then:
            self._yet_to_list -= 1

    def failed(self) -> None:
        """Tasks that do without the failed one will want other files once it is mended."""
        self._unclaimed.clear()

    def mark(self) -> None:
        if not self._yet_to_list:
            for stage in [stage for stage in self._unclaimed if not self._unplaced[stage]]:
                self._journal.give_up(self._unclaimed.pop(stage))
