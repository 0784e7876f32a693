"""Summaries of pairs by source and by parcel. They describe; they test nothing."""

from typing import Literal

import numpy as np

Summary = Literal["count", "sum", "mean", "absmax"]


def parcel_cells(parcel_a: np.ndarray, parcel_b: np.ndarray, n_parcels: int) -> np.ndarray:
    """Each pair's index in a flat (parcel, parcel) table; n_parcels² where an end has none (-1)."""
    inside = (parcel_a >= 0) & (parcel_b >= 0)
    return np.where(inside, parcel_a.astype(np.int64) * n_parcels + parcel_b, n_parcels**2)


def parcel_sums(
    cells: np.ndarray, values: np.ndarray | None, n_parcels: int, antisymmetric: bool = False
) -> np.ndarray:
    """(parcel, parcel) sums of `values` (pair,), or counts without them.

    A pair counts once in each of its two mirrored cells, and once on the diagonal. For an
    `antisymmetric` measure the table reads from row to column.
    """
    flat = np.bincount(cells, values, minlength=n_parcels**2 + 1)[:-1]
    table = flat.reshape(n_parcels, n_parcels).astype(np.float64)
    return table - table.T if antisymmetric else table + table.T - np.diag(table.diagonal())


def parcel_absmax(cells: np.ndarray, values: np.ndarray, n_parcels: int) -> np.ndarray:
    flat = np.zeros(n_parcels**2 + 1)
    np.maximum.at(flat, cells, np.abs(values).astype(np.float64))
    table = flat[:-1].reshape(n_parcels, n_parcels)
    return np.maximum(table, table.T)


def source_sums(
    pairs: np.ndarray, values: np.ndarray | None, n_sources: int, antisymmetric: bool = False
) -> np.ndarray:
    """(source,) sums over each source's pairs, or counts; the net outflow if `antisymmetric`."""
    at_first, at_second = (np.bincount(end, values, n_sources).astype(np.float64) for end in pairs)
    return at_first - at_second if antisymmetric else at_first + at_second


def source_absmax(pairs: np.ndarray, values: np.ndarray, n_sources: int) -> np.ndarray:
    largest = np.zeros(n_sources)
    for end in pairs:
        np.maximum.at(largest, end, np.abs(values).astype(np.float64))
    return largest


def totals(
    pairs: np.ndarray, values: np.ndarray, parcel: np.ndarray, n_parcels: int, antisymmetric: bool
) -> dict[str, np.ndarray]:
    """Count, sum and absmax of `values` (pair,), by source and by the sources' `parcel`."""
    cells = parcel_cells(parcel[pairs[0]], parcel[pairs[1]], n_parcels)
    return {
        "source_count": source_sums(pairs, None, len(parcel)),
        "source_sum": source_sums(pairs, values, len(parcel), antisymmetric),
        "source_absmax": source_absmax(pairs, values, len(parcel)),
        "parcel_count": parcel_sums(cells, None, n_parcels),
        "parcel_sum": parcel_sums(cells, values, n_parcels, antisymmetric),
        "parcel_absmax": parcel_absmax(cells, values, n_parcels),
    }


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, and zero where there is nothing to divide by."""
    return numerator / np.where(denominator == 0, np.inf, denominator)
