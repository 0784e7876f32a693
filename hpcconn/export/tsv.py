"""Tab-separated tables, for spreadsheets and R."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from hpcconn.export.contents import contents
from hpcconn.export.items import File, ParcelMatrix, Request, SourceMap, Table
from hpcconn.results.shared import SharedResults
from hpcconn.userfiles.textfiles import write_table


def _write_table(item: Table, path: Path) -> None:
    write_table(path, item.read())


def _write_map(results: SharedResults, item: SourceMap, path: Path) -> None:
    table = results.sources[["hemi", "vertex", "parcel"]].to_dataframe().reset_index()
    write_table(path, table.assign(value=item.read()))


def _write_matrix(item: ParcelMatrix, path: Path) -> None:
    table = item.read().rename_axis(index="from" if item.directed else "parcel", columns=None)
    write_table(path, table.reset_index(allow_duplicates=True))


def files(request: Request) -> Iterator[File]:
    for table in contents(request, Table):
        yield File(table.name, ".tsv", partial(_write_table, table))
    for values in contents(request, SourceMap):
        size = 50 * request.results.sources.sizes["source"]
        yield File(values.name, ".tsv", partial(_write_map, request.results, values), size)
    for matrix in contents(request, ParcelMatrix):
        yield File(matrix.name, ".tsv", partial(_write_matrix, matrix))
