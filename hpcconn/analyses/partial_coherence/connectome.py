"""A structural connectome from CSV, TSV, NPY or MAT, matched to an atlas."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcconn.anatomy.templates.parcel_names import parcel_key
from hpcconn.errors import InputError, suggest
from hpcconn.userfiles.textfiles import is_missing, missing_file_problem, parse_numbers, read_rows

_HEADINGS = ("name", "names", "label", "labels", "region", "regions", "parcel", "roi")
_TRUTH = {"true": "1", "false": "0"}


@dataclass(frozen=True)
class Connectome:
    """Symmetric weights (region, region) with a zero diagonal, and the regions' names if known."""

    path: Path
    weights: np.ndarray
    names: tuple[str, ...] | None

    def edges(self, parcels: Sequence[str], threshold: float = 0.0) -> np.ndarray:
        """Boolean (parcel, parcel) in the order of `parcels`: the weights above `threshold`."""
        order = self._order(parcels)
        edges = self.weights[np.ix_(order, order)] > threshold
        if not edges.any() or edges.sum() == len(edges) * (len(edges) - 1):
            found = self.weights[np.triu_indices(len(edges), 1)]
            raise InputError(
                f"{self.path}: {'every' if edges.any() else 'no'} pair of regions has a weight "
                f"above {threshold:g}, so the connectome cannot guide the penalty. Its weights run "
                f"from {found.min():g} to {found.max():g}: set "
                "partial_coherence.connectome_threshold between them."
            )
        return edges

    def _order(self, parcels: Sequence[str]) -> list[int]:
        if self.names is None:
            if len(self.weights) != len(parcels):
                raise InputError(
                    f"{self.path} has {len(self.weights)} regions without names, but the atlas has "
                    f"{len(parcels)} parcels: {', '.join(parcels)}. Use a connectome of this "
                    "atlas, in this order or with names."
                )
            return list(range(len(parcels)))
        position = {parcel_key(name): index for index, name in enumerate(self.names)}
        wanted = [parcel_key(name) for name in parcels]
        missing = [name for name in parcels if parcel_key(name) not in position]
        extra = [name for name in self.names if parcel_key(name) not in wanted]
        if missing or extra:
            raise InputError(
                f"{self.path} ({len(self.names)} regions) does not match the atlas "
                f"({len(parcels)} parcels). Only in the atlas: {', '.join(missing) or 'none'}. "
                f"Only in the connectome: {', '.join(extra) or 'none'}. Rename or remove them."
            )
        return [position[key] for key in wanted]


def read_connectome(
    path: Path, labels: Path | None = None, variable: str | None = None
) -> Connectome:
    """Read a square matrix. `labels` lists its regions; `variable` names it inside a MAT file."""
    if problem := missing_file_problem(path):
        raise InputError(problem)
    names: list[str] | None = None
    if path.suffix.lower() == ".npy":
        matrix = _read_npy(path)
    elif path.suffix.lower() == ".mat":
        matrix, names = _read_mat(path, variable, want_names=labels is None)
    else:
        matrix, names = _read_delimited(path)
    if not _is_square(matrix):
        raise InputError(
            f"{path}: expected a square matrix of real numbers, got the shape {matrix.shape} "
            f"({matrix.dtype}). Save one row and one column for each region."
        )
    if labels is not None:
        listed = _read_labels(labels, len(matrix))
        if names is not None and list(map(parcel_key, names)) != list(map(parcel_key, listed)):
            raise InputError(f"{path} has names, and {labels} lists others. Keep one of the two.")
        names = listed
    counts = Counter(map(parcel_key, names or []))
    if repeated := [name for name in names or [] if counts[parcel_key(name)] > 1]:
        raise InputError(
            f"{labels or path}: these names repeat: {', '.join(repeated)}. Give each region its "
            "own name, with its hemisphere."
        )
    return Connectome(path, _symmetric(matrix, path), None if names is None else tuple(names))


def _is_square(value: object) -> bool:
    return (
        isinstance(value, np.ndarray)
        and value.dtype.kind in "biuf"
        and value.ndim == 2
        and value.shape[0] == value.shape[1] > 1
    )


def _symmetric(matrix: np.ndarray, path: Path) -> np.ndarray:
    """The larger of each pair's two weights, so that one triangle is enough."""
    weights = np.array(matrix, float)
    np.fill_diagonal(weights, 0)
    larger = np.fmax(weights, weights.T)
    for bad, kind in ((~np.isfinite(larger), "missing or infinite"), (weights < 0, "negative")):
        if bad.any():
            row, column = np.argwhere(bad)[0] + 1
            raise InputError(
                f"{path}: the weight in row {row}, column {column} of the matrix is {kind}. "
                "Write 0 for no connection, and a positive number for a connection."
            )
    return larger


def _read_npy(path: Path) -> np.ndarray:
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is not an array of numbers from numpy.save: {error}") from None


def _read_mat(
    path: Path, variable: str | None, want_names: bool
) -> tuple[np.ndarray, list[str] | None]:
    try:
        content = _mat_variables(path)
    except Exception as error:  # the readers raise many kinds on a damaged file
        raise InputError(f"{path} cannot be read as a MAT file: {error}. Save it again.") from None
    squares = {name: value for name, value in content.items() if _is_square(value)}
    if variable is None and len(squares) == 1:
        [variable] = squares
    if variable not in squares:
        raise InputError(
            f"{path} holds {len(squares)} square matrices. Name the connectome in "
            f"partial_coherence.connectome_variable. {suggest(variable or '', squares)}"
        )
    matrix = np.asarray(squares[variable])
    texts = {name: value for name, value in content.items() if isinstance(value, list)}
    if not want_names or not texts:
        return matrix, None
    fitting = {tuple(value) for value in texts.values() if len(value) == len(matrix)}
    if len(fitting) != 1:
        sizes = ", ".join(f"{name} ({len(value)})" for name, value in texts.items())
        raise InputError(
            f"{path}: expected one list of {len(matrix)} names, found {sizes}. List the regions "
            "in a text file, and name it in partial_coherence.connectome_labels."
        )
    return matrix, list(fitting.pop())


def _mat_variables(path: Path) -> dict[str, np.ndarray | list[str]]:
    """Arrays and lists of text by name. A structure's fields are named "structure.field"."""
    import h5py
    from scipy import io, sparse

    found: dict[str, np.ndarray | list[str]] = {}

    def add(name: str, value: object) -> None:
        if isinstance(value, dict):
            for field, item in value.items():
                add(f"{name}.{field}" if name else field, item)
        elif isinstance(value, sparse.spmatrix | sparse.sparray):
            found[name] = value.toarray()
        elif isinstance(value, np.ndarray) and value.size > 1:
            is_text = all(isinstance(item, str) for item in value.flat)
            found[name] = [item.strip() for item in value.flat] if is_text else value

    def from_hdf5(item: h5py.Group | h5py.Dataset) -> object:
        if isinstance(item, h5py.Group):
            if "MATLAB_sparse" in item.attrs:
                parts = item["data"][()], item["ir"][()], item["jc"][()]
                shape = int(item.attrs["MATLAB_sparse"]), len(parts[2]) - 1
                return sparse.csc_array(parts, shape)
            return {key: from_hdf5(item[key]) for key in item if not key.startswith("#")}
        values = np.asarray(item[()]).T
        if h5py.check_ref_dtype(item.dtype):
            cells = [from_hdf5(item.file[reference]) for reference in values.flat]
            return np.array(cells) if all(isinstance(cell, str) for cell in cells) else None
        if item.attrs.get("MATLAB_class") == b"char":
            lines = ["".join(map(chr, row)) for row in np.atleast_2d(values)]
            return lines[0] if len(lines) == 1 else np.array(lines)
        return values

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            add("", from_hdf5(file))
    else:
        add("", io.loadmat(path, simplify_cells=True))
    return found


def _is_name(cell: str) -> bool:
    try:
        float(cell.replace(",", "").replace("\u2212", "-"))
    except ValueError:
        return not is_missing(cell) and cell.lower() not in _TRUTH
    return False


def _is_numbering(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _read_delimited(path: Path) -> tuple[np.ndarray, list[str] | None]:
    rows = read_rows(path)
    while len(rows) > 1 and (rows[0][0].startswith("#") or _is_title(rows[0])):
        rows = rows[1:]
    if len(rows) < 2:
        raise InputError(f"{path} holds no matrix. Save one row and one column for each region.")
    size = len(rows) - 1
    header, index = None, None
    top = rows[0][-size:]
    if sum(map(_is_name, top)) > len(top) / 2 or (len(top) == size > 2 and _is_numbering(top)):
        header, rows = top if len(rows[0]) <= size + 1 else rows[0], rows[1:]
    first = [row[0] for row in rows]
    longer = max(map(len, rows)) == len(rows) + 1 > 3
    if sum(map(_is_name, first)) > len(first) / 2 or (longer and _is_numbering(first)):
        index, rows = first, [row[1:] for row in rows]
    width = max(len(header or []), *map(len, rows))
    if width == len(rows) - 1 and index is not None:  # a lower triangle without its diagonal
        width += 1
    _check_row_lengths(path, rows, width)

    cells: list[str] = []
    for row in rows:
        cells += [_TRUTH.get(cell.lower(), cell) for cell in row] + [""] * (width - len(row))
    given = np.array([not is_missing(cell) for cell in cells], bool)
    values = np.full(len(cells), np.nan)
    values[given] = parse_numbers([c for c in cells if not is_missing(c)], str(path))
    matrix = values.reshape(len(rows), width)
    header, index = (None if not each or _is_numbering(each) else each for each in (header, index))
    if header and index and _is_square(matrix):
        matrix = matrix[:, _column_order(path, header, index)]
    names = index or header
    if names and len(names) != len(matrix) == width:
        raise InputError(f"{path} has {len(names)} names for {width} regions. Name every region.")
    return matrix, names


def _is_title(row: list[str]) -> bool:
    return _is_name(row[0]) and not any(row[1:])


def _check_row_lengths(path: Path, rows: list[list[str]], width: int) -> None:
    """A short row shifts its weights to other regions, unless the file is a lower triangle."""
    for number, row in enumerate(rows, 1):
        if len(row) not in (width, number, number - 1):
            raise InputError(
                f"{path}: row {number} of the matrix has {len(row)} weights, but {width} were "
                "expected. Give every row a weight for each region."
            )


def _column_order(path: Path, header: list[str], index: list[str]) -> list[int]:
    columns, rows = list(map(parcel_key, header)), list(map(parcel_key, index))
    if sorted(columns) != sorted(rows):
        odd = [name for name in header + index if parcel_key(name) not in set(columns) & set(rows)]
        raise InputError(
            f"{path}: the rows and the columns name different regions: "
            f"{', '.join(odd) or 'some repeat'}. Give both the same names."
        )
    return [columns.index(key) for key in rows]


def _read_labels(path: Path, count: int) -> list[str]:
    """One name a line, perhaps after its number or below a heading; or all on one line."""
    rows = read_rows(path) or [[]]
    if len(rows) == 1:
        names = rows[0]
    else:
        names = [next(filter(_is_name, row), row[0]) for row in rows]
        if len(names) == count + 1 and any(cell.lower() in _HEADINGS for cell in rows[0]):
            names = names[1:]
    if len(names) != count:
        raise InputError(
            f"{path} lists {len(names)} names, but the connectome has {count} regions. "
            "Write one name a line, in the order of the matrix."
        )
    return names
