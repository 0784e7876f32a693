"""Imaginary coherence, MIM and the phase slope index against ConPy and mne-connectivity."""

import numpy as np
import pytest
from mne_connectivity import phase_slope_index, spectral_connectivity_epochs
from numpy.testing import assert_allclose

from hpcconn.methods.inverse.beamformer import regularized_inverse
from hpcconn.methods.inverse.weights import scalar_weights
from hpcconn.methods.metrics.coherence import Filters
from hpcconn.methods.metrics.granger import granger
from hpcconn.methods.metrics.lagged import PhaseSlope, imaginary, mim

ALL = slice(None)
BAND = {"sfreq": 100, "mode": "fourier", "fmin": 9.5, "fmax": 14.5}


def spectra(sensors):
    centred = sensors - sensors.mean(axis=-1, keepdims=True)
    fourier = np.fft.rfft(centred * np.hanning(100))
    return np.einsum("tcf,tdf->fcd", fourier, fourier.conj())


@pytest.fixture
def sensors():
    values = np.random.default_rng(0).normal(size=(40, 8, 100))
    values[:, 0] += 2 * np.roll(values[:, 1], 2, axis=-1)
    return 1e-13 * values


def test_imaginary_coherence_equals_conpy(data):
    reference = np.load(data / "conpy/sample-kernel.npz")
    leadfield = reference["leadfield"].transpose(1, 2, 0).astype(float)
    filters = Filters.build(leadfield, regularized_inverse(reference["csd"], 0.05))
    ours = filters.strip(ALL, ALL, [imaginary])[0][tuple(reference["pairs"])]
    # ConPy searches a grid of angles, so it can only fall short.
    assert (ours - reference["imaginary"]).min() > -1e-6
    assert (ours - reference["imaginary"]).max() < 0.002


def test_mim_and_imaginary_coherence_equal_mne_connectivity(sensors):
    weights = np.random.default_rng(1).normal(size=(3, 2, 8))
    ours = Filters.build(weights, spectra(sensors)[10]).strip(ALL, ALL, [imaginary, mim])
    theirs = spectral_connectivity_epochs(
        1e13 * weights.reshape(6, 8) @ sensors,
        method=["mic", "mim"],
        indices=([[0, 1], [0, 1], [2, 3]], [[2, 3], [4, 5], [4, 5]]),
        **BAND,
    )
    assert_allclose(ours[0][np.triu_indices(3, 1)], theirs[0].get_data()[:, 0] ** 2, atol=1e-5)
    assert_allclose(ours[1][np.triu_indices(3, 1)], theirs[1].get_data()[:, 0], atol=1e-5)


def test_psi_equals_mne_connectivity(sensors):
    weights = np.eye(8) + 0.2 * np.random.default_rng(1).normal(size=(8, 8))
    pairs = np.triu_indices(8, 1)
    theirs = phase_slope_index(weights @ sensors, indices=pairs, **BAND).get_data()[:, 0]
    ours = PhaseSlope(weights, spectra(sensors)[10:15]).strip(ALL, ALL)
    assert_allclose(ours[pairs], theirs, atol=1e-6)
    assert_allclose(ours, -ours.T, atol=1e-6)
    assert ours[1, 0] > 0.1


def test_beamformer_psi_equals_mne_connectivity_on_two_source_signals(sensors):
    fields = np.random.default_rng(1).normal(size=(8, 2))
    csds = spectra(sensors)[10:15]
    loaded = np.linalg.inv(regularized_inverse(csds.real.mean(axis=0), 0.05))
    filtered = np.linalg.solve(loaded, fields).T
    signals = np.linalg.solve(filtered @ fields, filtered) @ sensors
    theirs = phase_slope_index(signals, indices=([0], [1]), **BAND).get_data()[0, 0]
    assert_allclose(PhaseSlope(filtered, csds, loaded).strip(ALL, ALL)[0, 1], theirs, atol=1e-6)


@pytest.mark.parametrize("lag", [1, 2, 3, 4, 5])
def test_a_beamformer_keeps_the_direction_at_every_phase(lag):
    rng = np.random.default_rng(lag)
    fields = rng.normal(size=(20, 2))
    rhythm = 0.1 + np.exp(-(((np.fft.rfftfreq(200, 0.01) - 12) / 4) ** 2))
    leader, own = np.fft.irfft(np.fft.rfft(rng.normal(size=(2, 200, 200))) * rhythm)
    sources = np.stack([leader, np.roll(leader, lag, axis=-1) + 0.7 * own], axis=1)[..., :100]
    csds = spectra(fields @ sources + 0.1 * rng.normal(size=(200, 20, 100)))
    covariance = csds.real.mean(axis=0)
    weights = scalar_weights("lcmv", fields.T[:, None], covariance, 0.05, n_channels=20)
    loaded = np.linalg.inv(regularized_inverse(covariance, 0.05))
    assert PhaseSlope(weights, csds[10:15], loaded).strip(ALL, ALL)[0, 1] > 0.05 * lag
    forward, back = granger(
        weights @ csds @ weights.T, np.array([[0], [1]]), weights @ loaded @ weights.T
    )[:, 0, 10:15].mean(axis=-1)
    assert forward > 5 * back
