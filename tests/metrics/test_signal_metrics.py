"""Single-trial metrics, Granger causality and external coherence against independent values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne_connectivity import envelope_correlation, spectral_connectivity_epochs
from numpy.testing import assert_allclose

from hpcconn.analyses.seeds.external_coherence import external_coherence
from hpcconn.methods.metrics.granger import granger
from hpcconn.methods.metrics.single_trial import single_trial_tile


def complex_noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def test_plv_and_wpli_equal_mne_connectivity():
    rng = np.random.default_rng(0)
    sensors, weights = 1e-13 * rng.normal(size=(37, 8, 100)), 1e4 * rng.normal(size=(12, 8))
    sensors[:, 0] += np.roll(sensors[:, 1], 2, axis=-1)
    below = np.tril_indices(12, -1)
    theirs = spectral_connectivity_epochs(
        weights @ sensors,
        method=["plv", "wpli"],
        indices=below,
        sfreq=100,
        mode="fourier",
        fmin=9.5,
        fmax=14.5,
        faverage=True,
    )
    centred = sensors - sensors.mean(axis=-1, keepdims=True)
    coefficients = np.moveaxis(np.fft.rfft(centred * np.hanning(100))[..., 10:15], -1, 0)
    ours = single_trial_tile(["plv", "wpli"], coefficients, weights, weights)
    for values, expected in zip(ours, theirs, strict=True):
        assert_allclose(values[below], expected.get_data()[:, 0], atol=1e-5)


def test_envelope_correlation_equals_mne_connectivity():
    rng = np.random.default_rng(1)
    samples = complex_noise(rng, 601, 6) * rng.lognormal(sigma=0.5, size=(601, 1))
    weights = rng.normal(size=(9, 6))
    theirs = envelope_correlation([weights @ samples.T], absolute=False).get_data("dense")
    ours = single_trial_tile(["envelope_correlation"], samples[None], weights, weights)[0]
    above = np.triu_indices(9, 1)
    assert ours[above].mean() > 0.2
    assert_allclose(ours[above], theirs[0, :, :, 0][above], atol=1e-5)


@given(st.integers(5, 600), st.integers(1, 4), st.integers(1, 300))
def test_any_shape_of_tile_equals_the_definitions(n_samples, n_rows, n_columns):
    rng = np.random.default_rng(n_samples)
    samples = complex_noise(rng, n_samples, 7)
    rows, columns = rng.normal(size=(n_rows, 7)), rng.normal(size=(n_columns, 7))
    a, b = (samples @ rows.T)[:, :, None], (samples @ columns.T)[:, None, :]
    cross = a * b.conj()

    def correlation(x, y):
        return ((x - x.mean(0)) * (y - y.mean(0))).mean(0) / x.std(0) / y.std(0)

    expected = [
        np.abs(np.mean(cross / np.abs(cross), axis=0)),
        np.abs(cross.imag.sum(0)) / np.abs(cross.imag).sum(0),
        sum(correlation(np.abs(x), np.abs(cross.imag / np.abs(x))) for x in (a, b)) / 2,
    ]
    together = single_trial_tile(
        ("plv", "wpli", "envelope_correlation"), samples[None], rows, columns
    )
    assert_allclose(together, expected, atol=1e-4)
    alone = single_trial_tile(["wpli"], samples[None], rows, columns)
    assert_allclose(alone[0], expected[1], atol=1e-4)


def test_a_flat_signal_gives_zero():
    samples = complex_noise(np.random.default_rng(0), 1, 20, 3)
    assert not single_trial_tile(
        ("plv", "wpli", "envelope_correlation"), samples, np.zeros((1, 3)), np.eye(3)
    ).any()


def autoregressive(noise):
    """Signal 0 drives signal 1: the model's transfer function and exact spectrum."""
    lags = np.array([[[0.55, 0], [0.25, 0.55]], [[-0.8, 0], [0, -0.8]]])
    delay = np.exp(-1j * np.linspace(0, np.pi, 257))[:, None, None]
    transfer = np.linalg.inv(np.eye(2) - lags[0] * delay - lags[1] * delay**2)
    return transfer, transfer @ noise @ transfer.conj().mT


@pytest.mark.parametrize("shared", [0.0, 0.5])
def test_granger_equals_the_value_that_the_model_implies(shared):
    noise = np.array([[1, shared], [shared, 2.0]])
    transfer, spectrum = autoregressive(noise)
    power = spectrum[:, 1, 1].real
    expected = np.log(power / (power - (1 - shared**2 / 2) * np.abs(transfer[:, 1, 0]) ** 2))
    units = np.array([1e-9, 1e3])
    values = granger(spectrum * np.outer(units, units), np.array([[0, 1], [1, 0]]))
    assert expected.max() > 0.4
    assert_allclose(values[0, 0], expected, atol=1e-4)
    assert_allclose(values[1, 0], 0, atol=1e-4)
    assert_allclose(values[::-1, 1], values[:, 0], atol=1e-6)


def test_granger_of_twin_signals_is_zero_and_of_a_flat_one_undefined():
    spectrum = np.zeros((257, 3, 3), complex)
    spectrum[:, :2, :2] = autoregressive(np.eye(2))[1][:, :1, :1]
    values = granger(spectrum, np.array([[0, 0], [1, 2]]))
    assert_allclose(values[:, 0], 0, atol=1e-5)
    assert np.isnan(values[:, 1]).all()


def test_external_coherence_equals_a_search_over_orientations():
    rng = np.random.default_rng(2)
    sensors, weights = complex_noise(rng, 6, 80), complex_noise(rng, 5, 2, 6)
    outside = complex_noise(rng, 2, 80) + 1j * sensors[:2]
    angles = np.linspace(0, np.pi, 2000)
    signals = np.stack([np.cos(angles), np.sin(angles)], axis=1) @ (weights @ sensors)
    power = np.sum(np.abs(outside) ** 2, axis=1)
    searched = np.abs(signals @ outside.conj().T) ** 2 / power
    searched /= np.sum(np.abs(signals) ** 2, axis=-1, keepdims=True)
    ours = external_coherence(
        weights, sensors @ sensors.conj().T, sensors @ outside.conj().T, power
    )
    assert_allclose(ours, searched.max(axis=1).T, atol=1e-5)
