"""Power maps find their sources, and favour no condition and no baseline."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcconn
from hpcconn.anatomy.templates import cortex
from hpcconn.methods.spectra.pooling import condition_weights
from hpcconn.simulation.study import head_position, to_toml
from tests.support import warnings_of
from tests.truth.group import TIMES, helmet, pink_noise

STUDY = {
    "input": {"epochs": "{subject}-epo.fif"},
    "anatomy": {"use_template": True, "spacing": "ico1", "skull_spacing": "ico2"},
    "spectra": {"window": [0, 0.6], "bands": {"beta": [16, 24]}},
    "connectivity": {"bands": []},
    "report": {"enabled": False},
}


def run(folder, **changes):
    sections = {name: STUDY.get(name, {}) | changes.get(name, {}) for name in STUDY | changes}
    (folder / "study.toml").write_text(to_toml(sections))
    return hpcconn.run(folder / "study.toml", workers=0)


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """Six subjects with stationary 1/f noise: 100 trials of a, half of them a/x, and 50 of b."""
    folder, info = tmp_path_factory.mktemp("noise"), helmet()
    info = mne.pick_info(info, range(0, 204, 2))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        info["dev_head_t"] = head_position(rng)
        events = np.column_stack([200 * np.arange(150), np.zeros(150, int), np.arange(150) % 3 + 1])
        data = 1e-12 * pink_noise(rng, (150, 102, len(TIMES)))
        epochs = mne.EpochsArray(data, info, events, TIMES[0], {"a/x": 1, "a/y": 2, "b": 3})
        epochs.save(folder / f"s{seed}-epo.fif")
    return folder


@pytest.mark.parametrize("conditions", [["a", "b"], ["a", "x", "b"]], ids=["apart", "nested"])
def test_unequal_trial_counts_make_no_difference(noise, conditions):
    results = run(
        noise,
        study={"conditions": conditions},
        spectra={"method": "fourier"},
        statistics={"contrasts": {"none": ["a", "b"]}},
    )
    power = results.power()
    ratio = np.exp(np.log(power.sel(condition="a") / power.sel(condition="b")).mean())
    assert ratio == pytest.approx(1, abs=0.015)
    assert not (results.power_test()["p_value"] <= 0.05).any()


@pytest.mark.parametrize(
    ("spectra", "inverse"),
    [
        ({"baseline": [-0.4, 0.0]}, "dics"),  # the wavelets overhang the trial's start
        ({"baseline": [-0.4, -0.2], "method": "multitaper"}, "dics"),
        ({"baseline": [-0.4, -0.2], "method": "fourier"}, "lcmv"),
        ({"baseline": [-0.4, -0.2], "method": "multitaper"}, "mne"),
        ({"baseline": [-0.4, 0.3], "window": [0.4, 0.6], "method": "fourier"}, "dics"),
        ({"baseline": [-0.4, 0.0], "window": None, "method": "fourier"}, "dics"),
    ],
)
def test_stationary_data_equal_their_baseline(noise, spectra, inverse):
    results = run(noise, spectra=spectra, power={"inverse": inverse})
    ratio = results.power().sel(condition="all") / results.baseline_power()
    assert np.exp(np.log(ratio).mean()) == pytest.approx(1, abs=0.02)


def rhythm_study(folder, envelope, frequency):
    """One source in weak noise, with the given time course, in 1.4 s trials."""
    rng, info = np.random.default_rng(0), mne.pick_info(helmet(), range(0, 204, 4))
    info["dev_head_t"] = head_position(rng)
    wave = np.sin(2 * np.pi * frequency * TIMES + rng.uniform(0, 7, (200, 1, 1))) * envelope
    data = rng.normal(size=(200, 51, len(TIMES))) + rng.normal(size=(51, 1)) * wave
    mne.EpochsArray(1e-12 * data, info, tmin=TIMES[0]).save(folder / "s-epo.fif", overwrite=True)


def test_a_short_baseline_takes_in_no_other_band(tmp_path):
    rhythm_study(tmp_path, np.where(TIMES < 0, 1.0, 0.3), 8)
    spectra = {"method": "multitaper", "window": [0, 0.99], "baseline": [-0.4, -0.1]}
    results = run(tmp_path, spectra=spectra, power={"inverse": "mne"})
    ratio = results.power().sel(condition="all") / results.baseline_power()
    np.testing.assert_allclose(ratio, 1, atol=0.15)


def test_the_baseline_does_not_depend_on_when_the_window_is_active(tmp_path):
    found = []
    for start in (0.0, 0.35):
        rhythm_study(tmp_path, 3.0 * ((start < TIMES) & (start + 0.25 > TIMES)), 20)
        spectra = {"method": "multitaper", "window": [0, 0.6], "baseline": [-0.4, -0.01]}
        settings = {"inverse": "mne", "orientation": "trace"}
        found.append(run(tmp_path, spectra=spectra, power=settings).baseline_power())
    np.testing.assert_allclose(*found)


def test_a_baseline_that_cannot_resolve_the_band_is_warned_of(noise, capsys):
    run(noise, spectra={"method": "fourier", "baseline": [-0.4, 0.0]})
    assert "too short" not in capsys.readouterr().err
    results = run(noise, spectra={"method": "fourier", "baseline": [-0.1, 0.0]})
    assert "too short, or too near the trial's edge, to resolve 16 to 24" in capsys.readouterr().err
    assert "spectra.baseline is too short" in warnings_of(results)[0]


@given(st.lists(st.integers(2, 200), min_size=1, max_size=5), st.booleans())
def test_separate_conditions_are_pooled_by_their_counts(counts, subtract_evoked):
    trials = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
    expected = np.array(counts) - subtract_evoked
    np.testing.assert_allclose(
        condition_weights(trials, subtract_evoked), expected / expected.sum()
    )


def test_a_dipole_added_to_the_real_recording_is_located_by_default(data, tmp_path):
    epochs = mne.read_epochs(data / "sample/sample-epo.fif", proj=False).pick("grad")
    trans, subjects = data / "sample/sample-trans.fif", data / "subjects"
    points, triangles = cortex.read_surface(subjects / "fsaverage/surf/lh.white")
    normals = cortex.vertex_normals(points, triangles)
    rng = np.random.default_rng(0)
    radial = points - [0, -0.02, 0.01]
    depth = np.linalg.norm(radial, axis=1)
    suited = (np.abs((normals * radial).sum(axis=1)) < 0.5 * depth) & (depth > 0.055)
    vertices = rng.choice(np.flatnonzero(suited[642:] & (points[642:, 2] > 0)) + 642, 5)
    space = mne.setup_volume_source_space(pos={"rr": points[vertices], "nn": normals[vertices]})
    bem = mne.make_bem_solution(mne.make_bem_model("fsaverage", 2, (0.3,), subjects))
    model = mne.make_forward_solution(epochs.info, trans, space, bem)
    gain = model["sol"]["data"].reshape(len(epochs.ch_names), -1, 3)
    for index, normal in enumerate(model["src"][0]["nn"]):
        course = 1e-7 * np.sin(2 * np.pi * 20 * epochs.times + rng.uniform(0, 7, (5, 1, 1)))
        added = epochs.get_data() + (gain[:, index] @ normal)[:, None] * course
        mne.EpochsArray(added, epochs.info, proj=False).save(tmp_path / f"s{index}-epo.fif")

    def errors(**power):
        results = run(tmp_path, anatomy={"trans": str(trans), "spacing": "ico3"}, power=power)
        peaks = results.sources["position"][results.power().squeeze().argmax("source")]
        return np.linalg.norm(peaks - points[vertices], axis=1), warnings_of(results)

    found, warnings = errors()
    assert found.max() < 0.015
    copies, few_trials = warnings  # both are true of five copies of five epochs
    assert "the same recording" in copies and "too few trials" in few_trials
    found, warnings = errors(normalization="unit-noise-gain")
    assert np.median(found) > 0.015 and "at unit noise gain" in warnings[0]
