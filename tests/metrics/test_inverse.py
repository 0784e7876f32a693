"""Inverse operators against MNE-Python's, on a small simulated helmet."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hpcconn.methods.inverse.beamformer import beamformer_weights, loaded
from hpcconn.methods.inverse.orientations import orient
from hpcconn.methods.inverse.parcel_signals import parcel_weights
from hpcconn.methods.inverse.weights import minimum_norm_weights, scalar_weights, source_power

N_SOURCES = 40


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    info = mne.channels.read_meg_canonical_info("neuromag")
    info = mne.pick_info(info, mne.pick_types(info, meg="grad")[::3])
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    directions = rng.normal(size=(N_SOURCES, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    positions = directions * np.linspace(0.005, 0.07, N_SOURCES)[:, None]
    src = mne.setup_volume_source_space(pos={"rr": positions, "nn": directions})
    sphere = mne.make_sphere_model((0, 0, 0), None)
    forward = mne.make_forward_solution(info, None, src, sphere)
    spherical = forward["sol"]["data"].reshape(-1, N_SOURCES, 3).astype(float)
    # A real head gives the radial dipole a weak field too.
    strength = np.linalg.norm(spherical, axis=(0, 2), keepdims=True)
    leadfield = spherical + 0.01 * strength * rng.normal(size=spherical.shape)
    forward["sol"]["data"] = leadfield.reshape(len(leadfield), -1)
    forward["_orig_sol"] = forward["sol"]["data"].copy()
    samples = 1e-12 * (rng.normal(size=(len(leadfield), 300, 2)) @ [1, 1j])
    csd = samples @ samples.conj().T / 300
    return info, forward, leadfield, csd, spherical, positions


def by_source(leadfield):
    return leadfield.transpose(1, 2, 0)


def unit_gain(leadfield, matrix):
    fields, fitted_to = by_source(leadfield), loaded(matrix, 0.05)
    return beamformer_weights(fields, fitted_to, scalar=False, unit_noise_gain=False)


def assert_same(ours, theirs):
    ours = ours.reshape(theirs.shape)
    scale = np.abs(theirs).max(axis=-1, keepdims=True)
    assert_allclose(ours / scale, theirs / scale, atol=1e-5)


@pytest.mark.parametrize("real", [True, False])
def test_dics_equals_mne(model, real):
    info, forward, leadfield, csd, *_ = model
    theirs = mne.time_frequency.CrossSpectralDensity(
        csd[np.triu_indices(len(csd))], info["ch_names"], 10.0, 1
    )
    filters = mne.beamformer.make_dics(
        info, forward, theirs, 0.05, real_filter=real, depth=None, inversion="matrix"
    )
    weights = unit_gain(leadfield, csd.real if real else csd)
    assert_same(weights, filters["weights"][0] @ filters["whitener"])
    power = mne.beamformer.apply_dics_csd(theirs, filters)[0].data[:, 0]
    assert_allclose(source_power(weights, csd), power, rtol=1e-5)


def test_lcmv_equals_mne(model):
    info, forward, leadfield, csd, *_ = model
    covariance = mne.Covariance(csd.real, info["ch_names"], [], [], 300)
    vector = mne.beamformer.make_lcmv(
        info, forward, covariance, 0.05, pick_ori="vector", weight_norm=None, depth=None
    )
    assert_same(unit_gain(leadfield, csd.real), vector["weights"])
    scalar = mne.beamformer.make_lcmv(
        info, forward, covariance, 0.05, pick_ori="max-power", weight_norm="unit-noise-gain"
    )["weights"]
    ours = scalar_weights("lcmv", by_source(leadfield), csd, 0.05, n_channels=len(csd))
    assert_same(ours * np.sign(np.sum(ours * scalar, axis=1, keepdims=True)), scalar)


@pytest.mark.parametrize("depth", [0.0, 0.8])
def test_minimum_norm_equals_mne(model, depth):
    info, forward, leadfield, *_ = model
    operator = mne.minimum_norm.make_inverse_operator(
        info, forward, mne.make_ad_hoc_cov(info), loose=1.0, depth=depth or None
    )
    identity = mne.EvokedArray(np.eye(len(leadfield)), info, nave=1)
    theirs = mne.minimum_norm.apply_inverse(identity, operator, 0.1, "MNE", pick_ori="vector")
    assert_same(minimum_norm_weights(by_source(leadfield), 0.1, depth), theirs.data)


@pytest.mark.parametrize("method", ["dics", "mne"])
def test_scalar_weights_follow_the_active_dipole_of_a_spherical_head(model, method):
    *_, spherical, _ = model
    field = spherical[:, -1] @ [0.3, -0.5, 0.8]
    matrix = np.outer(field, field) + 1e-3 * (field @ field) * np.eye(len(field))
    weights = scalar_weights(method, by_source(spherical), matrix, 0.05, n_channels=len(field))
    vector = minimum_norm_weights(by_source(spherical), 0.05)[-1]
    assert np.isfinite(weights).all()
    # In white noise, a beamformer's best filter for a lone dipole is the dipole's own field.
    best = field if method == "dics" else vector.T @ (vector @ field)
    assert abs(weights[-1] @ best) > 0.999 * np.linalg.norm(weights[-1]) * np.linalg.norm(best)


def test_in_a_sphere_the_main_directions_are_the_tangential_ones(model):
    *_, spherical, positions = model
    fields, along_y = spherical.transpose(1, 2, 0), np.tile([0, 1.0, 0], (N_SOURCES, 1))
    whole = fields.mT @ fields
    for orientation in "tangential", "principal":
        reduced = orient(orientation, fields, positions, along_y, np.zeros(3))
        assert reduced.shape[1] == 2
        assert_allclose(reduced.mT @ reduced, whole, atol=1e-6 * whole.max())
    assert_allclose(orient("normal", fields, positions, along_y)[:, 0], fields[:, 1])


@given(st.integers(0, 1000))
def test_a_parcel_signal_is_the_first_principal_component(seed):
    rng = np.random.default_rng(seed)
    weights, data = rng.normal(size=(9, 6)), rng.normal(size=(6, 50))
    parcel = np.array([0, 2, 2, -1, 0, 0, 2, 2, 3])
    signals = parcel_weights(weights, data @ data.T, parcel, 4) @ data
    assert not signals[1].any()
    for index in 0, 2, 3:
        _, values, courses = np.linalg.svd(weights[parcel == index] @ data, full_matrices=False)
        expected = values[0] * courses[0] / np.sqrt(np.sum(parcel == index))
        assert_allclose(signals[index] * np.sign(signals[index] @ expected), expected, atol=1e-8)
