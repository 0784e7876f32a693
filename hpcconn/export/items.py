"""What is exported. Values are read only when their file is written, one file at a time.

Every `name` is a word for its kind, followed by the study's names that tell it from the others
of that kind, as in ("power", subject, condition, band, window). It becomes the file's name.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic

import numpy as np
import pandas as pd
import xarray as xr

from hpcconn.numerics.pairs import PairGrid
from hpcconn.results.reader import reader
from hpcconn.results.shared import AnyResults

Name = tuple[str, ...]


@dataclass(frozen=True)
class Table:
    """`read` gives a frame, whose index is not written."""

    name: Name
    read: Callable[[], pd.DataFrame]


@dataclass(frozen=True)
class SourceMap:
    """`read` gives (source,) over all of `results.sources`."""

    name: Name
    read: Callable[[], np.ndarray]


@dataclass(frozen=True)
class ParcelMatrix:
    """`read` gives a square frame by parcel name. A directed one reads from row to column.

    members: the sources of each row, where rows are not the atlas's parcels.
    """

    name: Name
    read: Callable[[], pd.DataFrame]
    metric: str
    band: tuple[float, float]  # Hz
    directed: bool = False
    members: Mapping[str, Sequence[int]] | None = None


@dataclass(frozen=True)
class AllPairs:
    """`read(start, stop)` gives float32 (pair,) of a stretch of the pairs of `grid`."""

    name: Name
    grid: PairGrid  # of the kept sources
    read: Callable[[int, int], np.ndarray]
    metric: str
    band: tuple[float, float]
    directed: bool  # a value is positive where the pair's first source leads


@dataclass(frozen=True)
class SomePairs:
    """`read` gives their ends (2, pair), among the kept sources, and their values."""

    name: Name
    read: Callable[[], tuple[np.ndarray, np.ndarray]]
    metric: str
    band: tuple[float, float]
    directed: bool


@dataclass(frozen=True)
class Variable:
    """A labelled array for a store that holds many. `axes` renames some of its dimensions."""

    name: str
    read: Callable[[], xr.DataArray]
    axes: Mapping[str, str] = field(default_factory=dict)
    attributes: Mapping[str, str] = field(default_factory=dict)


Item = Table | SourceMap | ParcelMatrix | AllPairs | SomePairs | Variable
STRETCH = 2**21  # pairs that are read at once


def with_index(read: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    return read().reset_index()


@dataclass(frozen=True)
class File:
    """`write` makes the file at the path that it is given. `size` is in bytes, if large."""

    name: Name
    suffix: str
    write: Callable[[Path], object]
    size: float = 0


@dataclass(frozen=True)
class Request(Generic[AnyResults]):
    """The results, and which part of them the user asked for.

    only: the chosen names by kind ("subject", "condition", "contrast", "metric", "band", "window").
    notes: what an exporter must tell the user, such as what it left out and why.
    offered: each (kind, name) that an analysis asked about, which `only` may therefore name.
    """

    results: AnyResults
    only: Mapping[str, Sequence[str]] = field(default_factory=dict)
    group_only: bool = False
    notes: list[str] = field(default_factory=list)
    offered: set[tuple[str, str]] = field(default_factory=set)

    def chosen(self, kind: str, names: Iterable[str]) -> list[str]:
        return [name for name in names if self.wants(**{kind: name})]

    def wants(self, **names: str) -> bool:
        self.offered.update(names.items())
        if "subject" in names and self.group_only:
            return False
        return all(
            not self.only.get(kind) or name in self.only[kind] for kind, name in names.items()
        )

    def chosen_rows(self, read: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """Of a table that has columns such as `band` and `subject`."""
        table = read()
        for kind in self.only.keys() & set(table):
            table = table[table[kind].isin(self.only[kind])] if self.only[kind] else table
        return table

    @property
    def wants_means(self) -> bool:
        """A lone subject's mean would repeat that subject's files."""
        return self.group_only or (len(self.results.subjects) > 1 and not self.only.get("subject"))

    @property
    def subjects(self) -> list[str]:
        """The subjects whose values are exported. Group means are always over all subjects."""
        return self.chosen("subject", self.results.subjects)

    @property
    def recordings(self) -> list[str]:
        return reader(self.results).study.labels(*self.subjects)

    @property
    def conditions(self) -> list[str]:
        return self.chosen("condition", self.results.conditions)

    @property
    def contrasts(self) -> list[str]:
        return self.chosen("contrast", self.results.contrasts)
