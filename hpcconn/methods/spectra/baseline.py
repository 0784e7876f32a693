"""A baseline's estimator, made as like the window's as its length allows."""

from typing import Any

import numpy as np

from hpcconn.methods.spectra.estimators import (
    Basis,
    fourier_frequencies,
    hann_taper,
    make_basis,
    slepian_tapers,
    tapered_basis,
    window_samples,
)
from hpcconn.methods.spectra.response import response


def baseline_bases(
    times: np.ndarray, sfreq: float, window: Basis, span: tuple[float, float], **estimate: Any
) -> list[Basis]:
    """Bases for the baseline `span` (s), whose mean CSD is to be compared with the `window`'s.

    `estimate` has the arguments of `make_basis` that made the window's. All pass white noise alike.
    """
    if estimate["method"] in ("fourier", "multitaper"):
        bases = _tapered_pieces(window_samples(times, span), sfreq, window, **estimate)
    else:
        bases = [make_basis(times, sfreq, span, **estimate)]
    # A wavelet that overhangs the trial's edge passes less.
    return [basis.scaled(np.sqrt(window.gain / basis.gain)) for basis in bases]


def _tapered_pieces(
    inside: slice,
    sfreq: float,
    window: Basis,
    band: tuple[float, float],
    method: str,
    bandwidth: float | None = None,
    bins_of: tuple[int, float] | None = None,
) -> list[Basis]:
    """At the window's frequencies and smoothing, in pieces no longer than the window."""
    n_window, n_baseline = window.window.stop - window.window.start, inside.stop - inside.start
    length = min(n_window, n_baseline)
    if method == "fourier":
        tapers = hann_taper(length)
    else:
        # Under two cycles of the piece, even the best taper leaks.
        narrowest = 2 * sfreq / length if length < n_window else 0
        tapers = slepian_tapers(length, sfreq, max(bandwidth or 8 * sfreq / n_window, narrowest))
    starts = np.linspace(inside.start, inside.stop - length, -(-n_baseline // length)).round()
    bins_of = bins_of or (n_window, sfreq)
    frequencies = fourier_frequencies(*bins_of, band)
    return [tapered_basis(int(start), tapers, sfreq, frequencies) for start in starts]


def mismatch(window: Basis, baseline: Basis) -> float:
    """The share, from 0 to 1, of the baseline's power that comes from other frequencies."""
    n_points = 2 * max(len(matrix) for basis in (window, baseline) for _, matrix in basis.blocks)
    return float(np.abs(response(window, n_points) - response(baseline, n_points)).sum() / 2)
