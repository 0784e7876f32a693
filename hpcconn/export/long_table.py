"""`results.features()` as one CSV file, for R and MATLAB. It is written in a stream."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd

from hpcconn.errors import InputError
from hpcconn.export.items import File, Request
from hpcconn.results.features import chosen_sets, feature_rows, participants
from hpcconn.results.opening import every_feature_set
from hpcconn.userfiles.textfiles import guard_formula


def _quoted(text: str) -> str:
    return '"{}"'.format(str(guard_formula(text)).replace('"', '""'))


def _cells(column: pd.Series) -> Iterable[str]:
    """Text is in quotes. A missing number is NaN, which both R and MATLAB read as a number."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return [repr(value).replace("nan", "NaN") for value in column.tolist()]
    texts = [*map(_quoted, column.cat.categories), '""']  # the code of a missing one is -1
    return [texts[code] for code in column.cat.codes.tolist()]


def _write(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        for number, piece in enumerate(pieces):
            if not number:
                file.write(",".join(map(_quoted, piece.columns)) + "\n")
            rows = zip(*(_cells(column) for _, column in piece.items()), strict=True)
            file.writelines(",".join(row) + "\n" for row in rows)


def files(request: Request) -> Iterator[File]:
    if request.group_only:
        raise InputError("csv holds the values of single subjects. Drop --group-only.")
    results, sets = request.results, list(every_feature_set(request.results))
    request.offered.update(item for each in sets for item in each.names.items())
    only = {kind: names for kind, names in request.only.items() if names and kind != "contrast"}
    people, problem = participants(results)
    request.notes.extend([problem] if problem else [])
    pieces = feature_rows(results, chosen_sets(results, sets, only), only, people)
    yield File(("features",), ".csv", partial(_write, pieces))
