"""Compared windows are estimated alike, whatever their lengths."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ttest_1samp

from hpcconn.config.study import Study
from hpcconn.config.windows import tested_windows as windows_tested
from hpcconn.config.windows import tied_windows
from hpcconn.methods.spectra.estimators import make_basis, window_samples
from hpcconn.methods.spectra.pieces import deal_pieces
from hpcconn.pipeline.spectra.coefficients import without_evoked
from hpcconn.pipeline.spectra.csds import mean_spectra
from hpcconn.pipeline.spectra.pieces import in_pieces, pieces_of
from hpcconn.recordings.trials import Trials

SFREQ, BAND = 100.0, (12, 20)
TIMES = np.arange(-100, 200) / SFREQ
UNEQUAL = {"pre": [-0.8, -0.2], "post": [0.2, 2.0]}
ESTIMATORS = {
    "morlet": {"method": "morlet", "frequency_step": 2, "is_piece": True},
    "multitaper": {"method": "multitaper", "bandwidth": None},
    "fourier": {"method": "fourier"},
}


def study_of(windows, *compared):
    contrasts = {f"c{n}": {"windows": pair} for n, pair in enumerate(compared or [["post", "pre"]])}
    return Study.model_validate(
        {
            "input": {"epochs": "{subject}-epo.fif"},
            "spectra": {"bands": {"beta": BAND}, "windows": windows},
            "statistics": {"contrasts": contrasts},
        }
    )


def as_trials(data):
    info = {"ch_names": [*map(str, range(data.shape[1]))], "sfreq": SFREQ}
    events = ["go"] * len(data)
    return Trials(info, TIMES, events, ["go"], np.arange(len(data)), lambda at, _: data[at])


def csd(data, window, method, windows=UNEQUAL, subject="s", subtract_evoked=False, is_cut=True):
    pieces = pieces_of(study_of(windows), subject, window)
    trials = in_pieces(as_trials(data), pieces if is_cut else None)
    span = pieces.shortest if is_cut else windows[window]
    basis = make_basis(trials.times, SFREQ, span, BAND, **ESTIMATORS[method])
    every = [np.arange(len(data))]
    return mean_spectra(trials, trials.info["ch_names"], [basis], every, subtract_evoked)[0]


def mean_coherence(matrix):
    power = matrix.diagonal().real
    return (np.abs(matrix) ** 2 / np.outer(power, power))[np.triu_indices(len(matrix), 1)].mean()


@pytest.mark.parametrize("subtract_evoked", [False, True])
@pytest.mark.parametrize("method", ESTIMATORS)
def test_windows_of_unequal_length_do_not_differ_in_noise(method, subtract_evoked):
    """Few trials and many channels make the bias of coherence as plain as it can be."""

    def t_of(is_cut):
        changes = []
        for subject in range(25):
            data = np.random.default_rng(subject).normal(size=(9, 16, len(TIMES)))
            how = method, UNEQUAL, str(subject), subtract_evoked, is_cut
            post, pre = (csd(data, window, *how) for window in ("post", "pre"))
            ratio = np.trace(post).real / np.trace(pre).real
            changes.append([mean_coherence(post) - mean_coherence(pre), np.log(ratio)])
        return ttest_1samp(changes, 0).statistic

    assert np.abs(t_of(is_cut=True)).max() < 3
    if method != "multitaper":  # whose default has equally many tapers at any length
        assert t_of(is_cut=False)[0] < -10


def test_the_pieces_give_the_csd_that_mne_gives_for_them():
    data = np.random.default_rng(0).normal(size=(12, 3, len(TIMES)))
    pieces = pieces_of(study_of(UNEQUAL), "s", "post")
    first = np.array([120, 180, 239])[pieces.dealt(["go"] * 12)]  # from 0.2, 0.8 and 1.39 s
    by_hand = np.array([trial[:, at : at + 61] for trial, at in zip(data, first, strict=True)])
    by_hand -= by_hand.mean(axis=2, keepdims=True)
    expected = mne.time_frequency.csd_array_fourier(by_hand, SFREQ, fmin=BAND[0], fmax=BAND[1])
    np.testing.assert_allclose(csd(data, "post", "fourier"), expected.mean().get_data(), atol=1e-12)


@pytest.mark.parametrize("method", ESTIMATORS)
def test_power_keeps_its_unit(method):
    data = np.random.default_rng(0).normal(size=(300, 8, len(TIMES)))
    tight = {"pre": [-0.2, 0], "post": [0, 1]}  # no wavelet fits
    for windows in (UNEQUAL, tight):
        power = csd(data, "pre", method, windows).diagonal().real.mean()
        assert power == pytest.approx(2 / SFREQ, rel=0.12)


@pytest.mark.parametrize("start", [0, 0.3])
def test_nothing_after_the_event_reaches_the_baselines_wavelets(start):
    windows = {"pre": [-0.7, 0], "post": [start, start + 0.7]}
    data = np.random.default_rng(0).normal(size=(6, 2, len(TIMES)))
    loud_after, loud_before = data * np.where(TIMES > 0, 1e3, 1), data * np.where(TIMES < 0, 1e3, 1)
    for window, changed in (("pre", loud_after), ("post", loud_before)):
        assert np.array_equal(*(csd(d, window, "morlet", windows) for d in (data, changed)))


def test_a_slow_wave_hardly_leaks_in_at_the_cut():
    """Wavelets that were cut off at the edges would take in a step."""
    rng, adjacent = np.random.default_rng(0), {"pre": [-1, 0], "post": [0, 1]}
    noise = rng.normal(size=(100, 1, len(TIMES)))
    slow = 10 * np.sin(2 * np.pi * (TIMES + rng.random((100, 1, 1))))
    with_slow, alone = (
        csd(data, "post", "morlet", adjacent).real for data in (noise + slow, noise)
    )
    assert with_slow / alone < 1.02


def test_the_evoked_response_is_subtracted_at_its_latency():
    rng = np.random.default_rng(0)
    noise, evoked = rng.normal(size=(12, 3, len(TIMES))), 30 * rng.normal(size=(3, len(TIMES)))
    plain, with_evoked = (
        csd(d, "post", "fourier", subtract_evoked=True) for d in (noise, noise + evoked)
    )
    np.testing.assert_allclose(with_evoked, plain, atol=1e-9)
    pieces, every = pieces_of(study_of(UNEQUAL), "s", "post"), np.arange(12)
    left = [
        without_evoked(in_pieces(as_trials(d), pieces), ["0", "1", "2"], every).read(
            every, every[:3]
        )
        for d in (noise, noise + evoked)
    ]
    np.testing.assert_allclose(*left, atol=1e-9)


edges = st.lists(st.floats(-1, 1.99), min_size=4, max_size=4).map(sorted)


@given(edges.filter(lambda e: min(e[1] - e[0], e[3] - e[2]) > 0.05))
def test_pieces_cover_their_window_and_keep_out_of_the_other(edges):
    windows = {"pre": edges[:2], "post": edges[2:]}
    pieces = pieces_of(study_of(windows), "s", "pre")
    layout = pieces.layout(TIMES)
    pre, post = (window_samples(TIMES, span) for span in windows.values())
    assert layout.starts.min() >= 0 and layout.starts.max() + len(layout.times) <= len(TIMES)
    # Rounding to samples may cost one at each edge.
    assert layout.starts[0].max() + len(layout.times) <= post.start + 2
    assert layout.starts[1].min() >= pre.stop - 2
    core = window_samples(layout.times, pieces.shortest)
    for starts, window in zip(layout.starts, (pre, post), strict=True):
        covered = np.unique(starts[:, None] + np.arange(core.start, core.stop))
        assert np.isin(np.arange(window.start, window.stop), covered).mean() > 0.8
        assert window.start - 1 <= covered.min() and covered.max() <= window.stop + 1


@given(st.lists(st.sampled_from("abc"), min_size=1), st.integers(1, 7))
def test_each_event_is_dealt_evenly(events, n_pieces):
    dealt = deal_pieces(events, n_pieces, np.random.default_rng(0))
    for event in set(events):
        assert np.ptp(np.bincount(dealt[np.array(events) == event], minlength=n_pieces)) <= 1


def test_subjects_with_one_order_of_trials_are_dealt_differently():
    first, second = (pieces_of(study_of(UNEQUAL), name, "post").dealt(["go"] * 30) for name in "ab")
    assert (first != second).any()


def test_only_compared_windows_are_tied():
    windows = {"a": [-1, 0], "b": [0, 1], "c": [1, 2], "d": [-0.5, 0.5], "e": [1, 1.5]}
    study = study_of(windows, ["b", "a"], ["c", "b"])
    assert [tied_windows(study, name) for name in "cd"] == [["a", "b", "c"], ["d"]]
    course = study_of(windows, ["*", "a"])
    assert windows_tested(course, "c0") == ["b", "c", "e"] and tied_windows(course, "d") == [
        *windows
    ]
