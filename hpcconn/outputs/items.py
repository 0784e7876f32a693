"""The declaration of one item in a task's file: a numeric array, or a JSON value."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

Arguments = dict[str, Any]  # of a task or another call, by keyword
NamedItems = Mapping[str, Any]  # a task's items, as stored `Arrays` or in a dictionary


@dataclass(frozen=True, kw_only=True)
class Item:
    """optional: it is stored only where it applies.

    numbered_by: it is stored once for each of these, as in `data0`, `data1`.
    prefixed_by: a word and what follows it. ("hits", "search") gives `hits0_t`, `hits1_t`.
    named_by_metric: it is stored once for each metric, under the metric's name.
    """

    optional: bool = False
    numbered_by: str | None = None
    prefixed_by: tuple[str, str] | None = None
    named_by_metric: bool = False

    def but(self, **changes: Any) -> Self:
        return replace(self, **changes)


@dataclass(frozen=True)
class Array(Item):
    """`dimensions` are names or lengths, with spaces between. One in brackets may be absent."""

    name: str
    dtype: str
    dimensions: str
    meaning: str


@dataclass(frozen=True)
class Value(Item):
    """`type` is that of the value as JSON gives it back, such as `list[str]`."""

    name: str
    type: object
    meaning: str


def all_optional(*items: Array | Value) -> list[Array | Value]:
    """Items that are stored together or not at all."""
    return [item.but(optional=True) for item in items]
