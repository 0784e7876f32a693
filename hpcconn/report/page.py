"""What a section of the report is written on. All text is escaped when the page is rendered."""

import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hpcconn.report.drawing import Order
from hpcconn.results.shared import AnyResults

_Item = TypeVar("_Item")
Block = dict[str, Any]


def cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        number = float(value)
        return "" if math.isnan(number) else format(number, ",.0f" if abs(number) >= 100 else ".3g")
    if isinstance(value, list | tuple):
        return ", ".join(map(cell, value))
    return "" if value is None or value is pd.NA else str(value)


def coordinates(position: Iterable[float]) -> str:
    """Whole millimetres, kept on one line."""
    return ",\N{NO-BREAK SPACE}".join(str(round(value)) for value in position)


def count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


class Page(Generic[AnyResults]):
    """Collects `blocks`. That of a figure holds its `Order`, and is drawn later.

    full: whether the limits that keep a large study's report small are lifted.
    drawing: false on the pages of subjects past the limit, where `figure` does nothing.
    flagged: subjects whose figures are drawn first, where not all are.
    """

    def __init__(self, results: AnyResults, full: bool, check_stop: Callable[[], None]) -> None:
        self.results, self.full, self.check_stop = results, full, check_stop
        self.blocks: list[Block] = []
        self.drawing = True
        self.dpi = 150
        self.flagged: set[str] = set()
        self.anchors = {name: f"subject-{i + 1}" for i, name in enumerate(results.subjects)}

    def heading(self, text: str) -> None:
        self.blocks.append({"kind": "heading", "text": text})

    def text(self, text: str) -> None:
        self.blocks.append({"kind": "text", "text": text})

    def warning(self, text: str) -> None:
        self.blocks.append({"kind": "warning", "text": text})

    def items(self, lines: Iterable[str]) -> None:
        self.blocks.append({"kind": "items", "lines": list(lines)})

    def some(self, items: Iterable[_Item], limit: int, what: str) -> list[_Item]:
        """The first `limit` items, with a line on the page if there are more."""
        items = list(items)
        if self.full or len(items) <= limit:
            return items
        self.text(f"Shown: {limit:,} of {len(items):,} {what}. `hpcconn report --full` shows all.")
        return items[:limit]

    def table(
        self,
        frame: pd.DataFrame,
        caption: str = "",
        *,
        marked: Sequence[bool] | None = None,
        limit: int = 1000,
    ) -> None:
        """Without its index. `marked` rows stand out; a column "subject" links to pages."""
        frame = frame.iloc[: len(self.some(range(len(frame)), limit, "rows"))]
        links = [self.anchors if name == "subject" else {} for name in frame.columns]
        rows = [
            [(cell(value), link.get(str(value))) for value, link in zip(row, links, strict=True)]
            for row in frame.itertuples(index=False)
        ]
        self.blocks.append(
            {
                "kind": "table",
                "caption": caption,
                "header": list(map(str, frame.columns)),
                "numeric": [dtype.kind in "iuf" for dtype in frame.dtypes],
                "rows": rows,
                "marked": [False] * len(rows) if marked is None else list(marked),
            }
        )

    def figure(
        self, draw: Callable[..., Figure], *names: object, caption: str, **named: object
    ) -> None:
        """Leave room for `draw(results, *names, **named)`, one of `hpcconn.figures`."""
        if not self.drawing:
            return
        self.check_stop()
        named = {key: value for key, value in named.items() if value not in (None, "")}
        order = Order(draw.__name__, names, named, self.dpi)
        self.blocks.append({"kind": "figure", "order": order, "caption": caption})
