"""A task: the unit of distribution and of restart."""

import json
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from hpcconn.store.arrays import Arrays
from hpcconn.store.chunks import Chunk
from hpcconn.store.files import digest_text
from hpcconn.store.journal import Name, scope_of, scoped


@dataclass(frozen=True, slots=True)
class Need:
    """An argument that stands for another task's output.

    The function receives `Arrays`, or `ChunkValues` for a chunk. An `optional` need is None
    where that task failed; otherwise the failure blocks this task too.
    An argument that is not `keyed` is used only as a cache: without it, the function must make
    the same bytes from its other arguments. With an `item`, the function receives that item alone.
    """

    name: Name
    optional: bool = False
    keyed: bool = True
    item: str = ""


@dataclass(frozen=True, slots=True)
class StoredItem:
    """What a `Need` with an `item` is, until the worker reads it."""

    arrays: Arrays
    name: str

    def read(self) -> object:
        return self.arrays[self.name]


@dataclass(frozen=True, slots=True)
class Task:
    """A call of a module-level `function`, whose result is stored.

    The function sees its `arguments` and nothing else, and they are its key: plain values and
    settings models by value, a `Path` and a `Need` by content. They may nest in lists, tuples
    and dicts. So a task cannot depend on something that does not rerun it, and when a
    recomputed input comes out the same, nothing after it runs again.

    The function returns `Items`. With a `chunk`, it is also given `start` and `stop`, and
    returns float32 (row, pair).

    version: raise it when the same arguments should give another result than before.
    disk, memory: rough bytes of its output, and of its working arrays, for `hpcconn check`.
    former_name: that of a renamed function, so that its stored outputs still serve.
    retired: arguments that it once had, and without which those outputs still serve.
    then: the tasks that can only be listed from this one's output.
    """

    name: Name
    function: Callable[..., Any]
    arguments: dict[str, Any]
    subject: str | None = None
    chunk: Chunk | None = None
    version: int = 1
    disk: float = 0
    memory: float = 0
    former_name: str = ""
    retired: tuple[str, ...] = ()
    then: Callable[[Arrays], Iterable["Task"]] | None = field(default=None, compare=False)

    @property
    def stage(self) -> str:
        return str(self.name[0])

    @property
    def key_name(self) -> str:
        return self.former_name or self.function.__name__

    @property
    def inputs(self) -> list[Path]:
        """The files and folders among its arguments."""
        return [each for each in references(self.arguments) if isinstance(each, Path)]


def label(name: Name) -> str:
    if scope := scope_of(name):
        return f"{label(name[:-1])} ({scope})"
    return " ".join(str(part) for part in name if part != "")


def references(value: object) -> Iterator[Need | Path]:
    """Every need and input path inside an argument."""
    if isinstance(value, Need | Path):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from references(item)
    elif isinstance(value, dict):
        yield from references(list(value.values()))
    elif isinstance(value, BaseModel):
        yield from references(dict(value))


def with_needs(value: Any, resolve: Callable[[Any], object], kind: type = Need) -> Any:
    if isinstance(value, kind):
        return resolve(value)
    if type(value) in (list, tuple):
        return type(value)(with_needs(item, resolve, kind) for item in value)
    if isinstance(value, dict):
        return {key: with_needs(item, resolve, kind) for key, item in value.items()}
    return value


def in_scope(tasks: Iterable[Task], scope: str, stages: Container[object]) -> Iterator[Task]:
    """The tasks under names of their own. What they need of these `stages` is in the scope too."""

    def moved(need: Need) -> Need:
        return replace(need, name=scoped(need.name, scope)) if need.name[0] in stages else need

    def later(then: Callable[[Arrays], Iterable[Task]]) -> Callable[[Arrays], Iterable[Task]]:
        return lambda output: in_scope(then(output), scope, stages)

    for task in tasks:
        name, arguments = scoped(task.name, scope), with_needs(task.arguments, moved)
        yield replace(task, name=name, arguments=arguments, then=task.then and later(task.then))


def _keyed_fields(model: BaseModel) -> dict[str, object]:
    """A field counts only where it differs from its default, so that adding one changes no key.

    Release 1.0 keyed on every field. A model of that time lists them in `always_keyed`.
    """
    fields = {name: getattr(model, name) for name in getattr(model, "always_keyed", "").split()}
    defaults = type(model).model_fields
    return fields | {name: value for name, value in model if value != defaults[name].default}


def summarize(arguments: dict[str, object], digest: Callable[[Need | Path], str]) -> dict[str, str]:
    """A short text for each argument, and for each field of a settings model among them.

    Two summaries are equal when the arguments are. Long values and references become hashes,
    which start with "#".
    """

    def encode(value: object) -> object:
        if isinstance(value, Need | Path):
            return f"#{digest(value)}{getattr(value, 'item', '')}"
        if isinstance(value, BaseModel):
            return _keyed_fields(value)
        if isinstance(value, range):
            return [value.start, value.stop, value.step]
        raise TypeError(f"a task cannot be keyed on a {type(value).__name__}")

    def short(value: object) -> str:
        if isinstance(value, Need | Path):
            return str(encode(value))
        text = json.dumps(value, default=encode)
        return text if len(text) <= 33 else f"#{digest_text(text)}"

    summary = {}
    for name, value in arguments.items():
        if isinstance(value, BaseModel):
            summary.update(
                {f"{name}.{key}": short(item) for key, item in _keyed_fields(value).items()}
            )
        elif not isinstance(value, Need) or value.keyed:
            summary[name] = short(value)
    return summary


def output_path(task: Task, summary: dict[str, str]) -> str:
    """Where the output lies under data.zarr. The chunks of one array share a folder."""
    chunk = task.chunk
    shape = chunk and (chunk.length, chunk.total, chunk.n_rows)
    key = digest_text(json.dumps([task.key_name, task.version, shape, summary]))
    return f"{task.stage}/{key}/{chunk.file_name}" if chunk else f"{task.stage}/{key}.zip"


def difference(before: dict[str, str], now: dict[str, str]) -> str:
    """Why a task with the summary `now` cannot reuse the output made from `before`."""
    changes = []
    for name, value in now.items():
        if (old := before.get(name, "#")) != value:
            if "#" in old or "#" in value:
                changes.append(f"{name if '.' in name else name.replace('_', ' ')} changed")
            else:
                changes.append(f"{name} changed from {old} to {value}")
    return ", ".join(changes) or "its method or size changed"
