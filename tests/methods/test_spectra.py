import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.time_frequency import csd_array_fourier, csd_array_morlet, csd_array_multitaper

from hpcconn.methods.spectra import estimators
from tests.support import cross_spectrum

SFREQ = 200.0
TIMES = np.arange(-120, 281) / SFREQ
TRIALS = np.random.default_rng(0).normal(size=(3, 4, len(TIMES))).cumsum(axis=-1) + 50


def centred(window):
    inside = (window[0] <= TIMES) & (window[1] >= TIMES)
    return TRIALS - TRIALS[..., inside].mean(axis=-1, keepdims=True)


def assert_equals_mne(basis, csd):
    expected = csd.mean().get_data()
    np.testing.assert_allclose(cross_spectrum(TRIALS, basis), expected, rtol=1e-7)


@given(st.integers(-120, 100), st.integers(40, 180), st.integers(1, 20), st.booleans())
def test_morlet_equals_mne(first, length, decim, compress):
    window = (first / SFREQ - 0.001, (first + length) / SFREQ + 0.001)
    frequencies = np.array([13.0, 15, 21, 40])
    assert_equals_mne(
        estimators.morlet_basis(TIMES, SFREQ, window, frequencies, 7, decim, compress),
        csd_array_morlet(centred(window), SFREQ, frequencies, TIMES[0], *window, decim=decim),
    )


@pytest.mark.parametrize("band", [(8, 30), (60, 100)])
def test_fourier_equals_mne(band):
    window = (0.0, 0.495)
    assert_equals_mne(
        estimators.make_basis(TIMES, SFREQ, window, band, "fourier"),
        csd_array_fourier(TRIALS, SFREQ, TIMES[0], *band, *window),
    )


@pytest.mark.parametrize("bandwidth", [None, 7.0])
def test_multitaper_equals_mne(bandwidth):
    window, band = (0.0, 0.8), (8, 30)
    assert_equals_mne(
        estimators.make_basis(TIMES, SFREQ, window, band, "multitaper", bandwidth=bandwidth),
        csd_array_multitaper(TRIALS, SFREQ, TIMES[0], *band, *window, bandwidth=bandwidth),
    )


def test_the_chosen_decimation_is_close_to_none():
    trials = np.random.default_rng(1).normal(size=(50, 4, len(TIMES)))
    frequencies = estimators.band_frequencies((13, 18), 2)
    np.testing.assert_array_equal(frequencies, [13, 15, 17])
    chosen, full = (
        cross_spectrum(trials, estimators.morlet_basis(TIMES, SFREQ, (0, 1), frequencies, 7, d))
        for d in (None, 1)
    )
    assert np.abs(chosen - full).max() < 0.02 * np.abs(full).max()
