"""The declaration of a stored output, which its writer, its users and its reader all share."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task
from hpcconn.store.journal import Name

OUTPUTS: dict[str, "Output"] = {}
MATRIX = "subject condition band window"  # the axes of what is stored for each matrix
FeatureKind = Literal["sources", "parcels", "parcel pairs"]


@dataclass(frozen=True)
class Output:
    """What the tasks of one stage store. Axes and items are words with spaces between them.

    axes: what tells one task from another. A recording is named by `Study.label`.
    items: the arrays and values of a task. One that ends in # is stored once for each number.
    features: for a `feature_test`, what its values are of.
    parts: for a `feature_test`, the labels of the bands and windows that number its items.
    is_test: it holds p-values or leads to them, so `preview` leaves it out.
    """

    stage: str
    axes: str
    items: str
    is_test: bool = False
    features: FeatureKind | None = None
    parts: Callable[[Study], Iterable[tuple[str, ...]]] = lambda _: ()

    def __post_init__(self) -> None:
        if OUTPUTS.setdefault(self.stage, self) is not self:
            raise ValueError(f"two outputs are named {self.stage}")

    def name(self, *labels: str | int) -> Name:
        if len(labels) != len(self.axes.split()):
            raise ValueError(f"{self.stage} is by ({self.axes}), not by {labels}")
        return self.stage, *labels

    def need(self, *labels: str | int, optional: bool = False) -> Need:
        return Need(self.name(*labels), optional)

    def task(
        self, labels: Any, function: Callable[..., Any], arguments: dict[str, Any], **options: Any
    ) -> Task:
        """`labels` is a tuple, or the label of the only axis. `options` are those of `Task`."""
        labels = labels if isinstance(labels, tuple) else (labels,)
        named = dict(zip(self.axes.split(), labels, strict=False))
        subject = named.get("subject", named.get("recording"))
        return Task(self.name(*labels), function, arguments, subject, **options)

    def parts_of(self, study: Study) -> list[tuple[str, ...]]:
        """The labels of each part, in the order of their numbers."""
        return list(self.parts(study))


def feature_test(
    stage: str,
    axes: str,
    features: FeatureKind,
    parts: Callable[[Study], Iterable[tuple[str, ...]]],
) -> Output:
    """The output of `pipeline.statistics.feature_tests`, for values by subject and feature."""
    items = "cluster# mass# threshold#" if features == "sources" else "effect_size#"
    return Output(stage, axes, f"t# p_value# {items}", True, features, parts)


def connectivity_spans(study: Study) -> Iterable[tuple[str, str]]:
    return product(study.connectivity_bands, study.windows)


def of_recording(name: Name, subjects: Container[object], recording: str) -> Name:
    """The whole study's name for a task of one part, where a recording goes by its subject."""
    axes = OUTPUTS[str(name[0])].axes.split()
    labels = (
        f"{label}/{recording}" if axis == "recording" and label in subjects else label
        for axis, label in zip(axes, name[1:], strict=True)
    )
    return name[0], *labels


def numbered(number: int, **items: Any) -> Iterator[tuple[str, Any]]:
    """Items as they are stored under `number`."""
    return ((f"{name}{number}", value) for name, value in items.items())


def prefixed(prefix: str, items: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, Any]]:
    """One of several outputs that share a file."""
    return ((prefix + name, value) for name, value in items)


@dataclass(frozen=True)
class Under:
    """The items that were `prefixed` so, by their plain names."""

    stored: Mapping[str, Any]
    prefix: str

    def __getitem__(self, name: str) -> Any:
        return self.stored[self.prefix + name]


@dataclass(frozen=True)
class Part:
    """The items that were stored under one number, by their plain names."""

    stored: Any
    number: int

    def __getitem__(self, name: str) -> Any:
        return self.stored[f"{name}{self.number}"]

    def __contains__(self, name: str) -> bool:
        return f"{name}{self.number}" in self.stored
