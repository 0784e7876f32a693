"""Residual coherence: what a model of uncoupled sources leaves unexplained between two sources."""

from collections.abc import Mapping, Sequence

import numpy as np

from hpcconn.methods.metrics.coherence import canonical, orthonormal_pairs
from hpcconn.methods.metrics.metric import Family, Metric
from hpcconn.numerics.blocks import times_matrix
from hpcconn.numerics.pairs import StripValues

_TILE_COLUMNS = 256
_SHRINK = np.float32(2.0**-8)  # `canonical` caps its values at 1, which a residual can exceed


def residual_filters(
    leadfield: np.ndarray, left: np.ndarray, model: np.ndarray
) -> dict[str, np.ndarray]:
    """The sources and what is `left` of the CSD, in coordinates where `model` is the identity.

    leadfield: (source, 1 or 2, rank). left: Hermitian, and model: real, both (rank, rank).
    Returns `vectors`, float32 (2, source, rank), and `residual` (real or imaginary, rank, rank).
    """
    whitener = np.linalg.inv(np.linalg.cholesky(model))
    residual = whitener @ left @ whitener.T
    return {
        "vectors": orthonormal_pairs(times_matrix(leadfield, whitener.T)),
        "residual": np.array([residual.real, residual.imag], np.float32),
    }


def _strips(_: Sequence[Metric], filters: Mapping[str, np.ndarray], __: None) -> StripValues:
    vectors, residual = filters["vectors"], _SHRINK * filters["residual"]
    rank = vectors.shape[2]

    def strip(rows: slice, columns: slice) -> np.ndarray:
        of_rows, of_columns = vectors[:, rows], vectors[:, columns]
        left = (of_rows.reshape(-1, rank) @ residual).reshape(-1, rank)
        values = np.empty((1, of_rows.shape[1], of_columns.shape[1]), np.float32)
        for offset in range(0, of_columns.shape[1], _TILE_COLUMNS):
            right = of_columns[:, offset : offset + _TILE_COLUMNS].reshape(-1, rank)
            canonical((left @ right.T).reshape(2, 2, of_rows.shape[1], 2, -1), values[0], offset)
        values /= _SHRINK**2
        return values

    return strip


RESIDUAL_COHERENCE = Metric(
    "residual_coherence",
    Family("residual", "model", _strips),
    (0, np.inf),
    "residual coherence",
    "",
    sees_zero_lag=True,
    symmetric_exponent=1 / 5,
    sentence="Residual coherence is hpcconn's own measure, and is unpublished. Independent sources "
    "of free power and orientation were fitted to each condition's real CSD by maximum "
    "likelihood (Wipf et al., 2010). Errors in the strongest sources' fields were then fitted by "
    "ridge regression on the fields around them. What this left of the CSD was passed through "
    "the independent sources' minimum-variance filters, and its squared magnitude between two "
    "sources, over their modelled powers, was maximised over their orientations.",
)
