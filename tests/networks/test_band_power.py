import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne_connectivity import symmetric_orth
from scipy import signal

from hpcconn.analyses.networks.band_power import analytic_taps, band_covariance, band_power
from hpcconn.analyses.networks.component_inverse import component_maps, sensor_components
from hpcconn.analyses.networks.leakage import symmetric_orthogonalization
from hpcconn.errors import InputError
from hpcconn.methods.inverse.weights import minimum_norm_weights

SFREQ, BAND = 150.3, (8.0, 13.0)
RNG = np.random.default_rng(0)
DATA = RNG.normal(size=(9000, 4))
WEIGHTS = RNG.normal(size=(5, 2, 4))


def power_of(pieces, weights=WEIGHTS, smoothing=2.0, step=0.5):
    blocks = band_power(pieces, SFREQ, BAND, weights, smoothing=smoothing, step=step)
    return [np.concatenate(each) for each in zip(*blocks, strict=True)]


@pytest.mark.parametrize(("smoothing", "step"), [(2.0, 1.0), (0.4, 0.2), (1.0, 30.0)])
def test_equals_scipy_at_the_full_rate(smoothing, step):
    ticks, power = power_of([(0, DATA)], smoothing=smoothing, step=step)
    taps = signal.firwin(len(analytic_taps(SFREQ, BAND)), BAND, pass_zero=False, fs=SFREQ)
    filtered = signal.fftconvolve(WEIGHTS @ DATA.T, taps[None, None], "same", axes=-1)
    squares = (np.abs(signal.hilbert(filtered)) ** 2).sum(axis=1) / 2
    times = np.arange(len(DATA)) / SFREQ
    expected = [squares[:, np.abs(times - t * step) <= smoothing / 2].mean(axis=1) for t in ticks]
    assert np.abs(power - expected).max() < 0.06 * np.max(expected)
    assert power.mean() == pytest.approx(np.mean(expected), rel=0.02)


def test_a_sine_has_its_variance_whatever_the_offset_and_unit():
    sine = 2e-13 * np.sin(2 * np.pi * 10.5 * np.arange(3000) / SFREQ)[:, None]
    power = power_of([(0, sine + 1e-9)], np.full((1, 1, 1), 1e4))[1]
    np.testing.assert_allclose(power, 2e-18, rtol=0.01)
    np.testing.assert_allclose(band_covariance([(0, sine)], SFREQ, BAND), 2e-26, rtol=0.01)


@given(st.sets(st.integers(1, len(DATA) - 1), max_size=40))
def test_cutting_the_stream_changes_nothing(cuts):
    starts = [0, *sorted(cuts)]
    pieces = zip(starts, np.split(DATA, starts[1:]), strict=True)
    for cut, whole in zip(power_of(pieces), power_of([(0, DATA)]), strict=True):
        np.testing.assert_array_equal(cut, whole)


def test_no_value_touches_a_gap():
    ticks, power = power_of([(0, DATA[:3000]), (3100, DATA[3100:3200]), (4000, DATA[4000:])])
    all_ticks, whole = power_of([(0, DATA)])
    np.testing.assert_allclose(power, whole[np.isin(all_ticks, ticks)], rtol=1e-4)
    lost = np.setdiff1d(all_ticks, ticks) * 0.5
    assert 1.3 < 3000 / SFREQ - lost.min() < 2 and 1.3 < lost.max() - 4000 / SFREQ < 2


def test_short_data_and_impossible_bands_are_refused():
    with pytest.raises(InputError, match="No stretch"):
        band_covariance([(0, DATA[:100])], SFREQ, BAND)
    with pytest.raises(InputError, match="half the sampling rate"):
        analytic_taps(100, (40, 60))


def test_leakage_correction_equals_mne_connectivity():
    rng = np.random.default_rng(1)
    signals = (np.diag([1, 2, 3, 1, 2]) + 0.4 * rng.normal(size=(5, 5))) @ rng.normal(size=(5, 900))
    corrected = symmetric_orthogonalization(signals @ signals.T * 1e-20) @ signals
    expected = symmetric_orth(signals, n_iter=2000, tol=1e-15)
    np.testing.assert_allclose(corrected, expected, atol=1e-4)
    products = corrected @ corrected.T
    np.testing.assert_allclose(products, np.diag(products.diagonal()), atol=1e-8)


def test_leakage_correction_refuses_more_parcels_than_the_rank():
    signals = (DATA @ np.random.default_rng(2).normal(size=(4, 6))).astype(np.float32).astype(float)
    with pytest.raises(InputError, match="6 parcels have rank 4"):
        symmetric_orthogonalization(signals.T @ signals)


def test_each_component_gets_the_minimum_norm_of_its_own_snr():
    rng = np.random.default_rng(3)
    leadfield = rng.normal(size=(20, 50, 3)) * rng.uniform(0.3, 1, size=(50, 1))
    fields = leadfield[:, [5, 30], 0] * [3, 1]
    data = rng.laplace(size=(5000, 2)) @ fields.T + 0.3 * rng.normal(size=(5000, 20))
    mixing, unmixing, noise = sensor_components(data, 2, seed=0)
    assert noise == pytest.approx(0.09, rel=0.05)
    np.testing.assert_allclose(unmixing @ mixing, np.eye(2), atol=1e-9)
    by_source = leadfield.transpose(1, 2, 0)
    maps, reg = component_maps(by_source, mixing, noise, depth=0.8)
    peaks = np.linalg.norm(maps, axis=1).argmax(axis=0)
    assert peaks[np.argsort(reg)].tolist() == [5, 30]
    for k in range(2):
        expected = minimum_norm_weights(by_source, reg[k], 0.8) @ mixing[:, k]
        np.testing.assert_allclose(maps[..., k], expected, atol=1e-10)
