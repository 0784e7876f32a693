"""Matrices that were not made of the same are made alike, refused, or named."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcconn
from hpcconn.methods.spectra.estimators import even_step, make_basis
from hpcconn.methods.spectra.response import Weights, independent_samples
from hpcconn.results.corrections import corrections
from hpcconn.results.reader import reader
from tests.findings import skull
from tests.findings.support import GROUPS, recorded, run, sources, write_group, write_study
from tests.support import cross_spectrum, warnings_of

ONLY_POWER = {"metrics": []}


def plain(rng, _):
    return {"a": recorded(rng, sources(rng, trials=15))}


def with_header(epochs, **values):
    info = mne.Info(**{**epochs.info, **values})
    return mne.EpochsArray(epochs.get_data(), info, epochs.events, 0, epochs.event_id)


def test_loud_trials_are_named(tmp_path):
    def trials_of(rng, _):
        noise = np.where(np.arange(30) < 3, 25, 1)[:, None, None]
        return {"a": recorded(rng, sources(rng), noise), "b": recorded(rng, sources(rng))}

    write_group(tmp_path, 10, trials_of)
    results = run(tmp_path, connectivity={"metrics": ["imaginary_coherence"]})
    loud, even = (rows for _, rows in results.makeup().groupby("condition"))
    assert loud["loud_trials"].tolist() == [[0, 1, 2]] * 10 and not any(even["loud_trials"])
    assert (loud["effective_trials"] < 15).all() and (even["effective_trials"] > 29).all()
    false = results.findings()
    assert len(false) and false["cautions"].str.contains("loud trials dominate").all()
    assert any("loud trials dominate" in text for text in results.bundles().attrs["cautions"])


def test_other_rates_get_the_same_frequencies(tmp_path):
    def trials_of(rng, _):
        return {"a": recorded(rng, sources(rng) * 10 / np.arange(51).clip(1))}

    write_group(tmp_path, 8, trials_of, lambda i, e: with_header(e, sfreq=100 + 0.1 * (i % 2)))
    results = run(tmp_path, GROUPS, spectra={"bands": {"theta": [4, 8]}}, connectivity=ONLY_POWER)
    power = np.log(results.power().squeeze().values)
    assert abs(np.nanmedian(power[::2].mean(axis=0) - power[1::2].mean(axis=0))) < 0.05
    assert np.ptp(results.makeup()["highest"]) < 0.11 and not warnings_of(results)

    journal = reader(results).journal
    journal.runs[-1]["versions"]["hpcconn"] = "1.1.0"
    [correction] = corrections(journal, reader(results).study)
    assert "different frequencies" in correction.message


def test_a_filter_inside_the_band_is_refused_between_subjects(tmp_path):
    write_group(tmp_path, 8, plain, lambda i, e: with_header(e, lowpass=20.0 if i % 2 else 45.0))
    with pytest.raises(hpcconn.InputError, match=r"within beta.*17 to 20 Hz in subjects s01, s03"):
        run(tmp_path, GROUPS)
    narrow = run(tmp_path, GROUPS, spectra={"bands": {"low": [13, 16]}}, connectivity=ONLY_POWER)
    assert narrow.complete


def test_lcmv_minds_filters_outside_the_band(tmp_path):
    write_group(tmp_path, 8, plain, lambda i, e: e.filter(None, 30 if i % 2 else 45, method="iir"))
    for inverse in ("lcmv", "dics"):
        cautions = (
            run(tmp_path, GROUPS, connectivity={"inverse": inverse}).bundles().attrs["cautions"]
        )
        assert any("limits of the filters" in text for text in cautions) == (inverse == "lcmv")


def test_loud_trials_in_the_baseline_are_named(tmp_path):
    def trials_of(rng, index):
        data = recorded(rng, sources(rng))
        data[: 3 * (index % 2), :, :40] *= 5
        return {"a": data}

    write_group(tmp_path, 8, trials_of)
    results = run(tmp_path, GROUPS, spectra={"window": [0.5, 0.9], "baseline": [0, 0.39]})
    false = results.findings().query("analysis == 'power'")
    assert len(false) and false["cautions"].str.contains("in spectra.baseline differs").all()
    assert results.makeup()["loud_trials"].tolist() == [[], [0, 1, 2]] * 4
    assert results.bundles().attrs["cautions"] == []


def test_an_evoked_response_is_named(tmp_path):
    def trials_of(rng, _):
        locked = sources(rng)
        locked[:, :2] = locked[0, 0]
        return {"a": recorded(rng, locked), "b": recorded(rng, sources(rng))}

    write_group(tmp_path, 10, trials_of)
    false = run(tmp_path).findings().query("analysis == 'bundles'")
    assert len(false) and false["cautions"].str.contains("Set spectra.subtract_evoked").all()
    remedied = run(tmp_path, spectra={"subtract_evoked": True})
    assert not any("locked" in text for text in warnings_of(remedied))


def fewer_channels(index, epochs):
    return epochs.drop_channels(epochs.ch_names[::3]) if index % 2 else epochs


def other_channels(index, epochs):
    return epochs.drop_channels(epochs.ch_names[index % 2 :: 6])


def noisier(rng, index):
    return {"a": recorded(rng, sources(rng, trials=15), 1 + 2 * (index % 2))}


def brighter_brain(rng, index):
    return {"a": recorded(rng, (1 + 0.4 * (index % 2)) * sources(rng, trials=15))}


@pytest.mark.parametrize(
    ("trials_of", "changed", "named"),
    [
        (plain, fewer_channels, ["set of channels differs", "the same source gives a power"]),
        (plain, other_channels, ["set of channels differs"]),
        (noisier, lambda _, epochs: epochs, ["sensors' noise", "s01"]),
        (brighter_brain, lambda _, epochs: epochs, []),
    ],
    ids=["fewer", "other", "noise", "brain"],
)
def test_caps_channels_and_noise_are_named(trials_of, changed, named, tmp_path):
    write_group(tmp_path, 8, trials_of, changed)
    cautions = run(tmp_path, GROUPS, connectivity=ONLY_POWER).findings()["cautions"]
    assert len(cautions) and all(word in text.lower() for word in named for text in cautions)
    assert named or (cautions == "").all()


def test_whitening_is_named_for_power_alone(tmp_path):
    def with_covariance(index, epochs):
        variance = ((3e-12, 6e-12)[index % 2]) ** 2 * np.eye(len(epochs.ch_names))
        mne.Covariance(variance, epochs.ch_names, [], [], 9999).save(
            tmp_path / f"s0{index}-cov.fif"
        )
        return epochs

    write_group(tmp_path, 8, plain, with_covariance)
    results = run(tmp_path, GROUPS, input={"noise_cov": "{subject}-cov.fif"})
    [text] = set(results.findings().query("analysis == 'power'")["cautions"])
    assert "4.0-fold" in text and "input.noise_cov" in text
    assert results.bundles().attrs["cautions"] == []


def test_a_band_says_what_else_it_takes_in(tmp_path, cli):
    def trials_of(rng, _):
        alpha = sources(rng, trials=15)
        alpha[:, :2, 10] *= 6
        return {"a": recorded(rng, alpha), "b": recorded(rng, sources(rng, trials=15))}

    write_group(tmp_path, 8, trials_of)
    spectra = {"method": "multitaper", "window": [0.2, 0.8]}
    spectra["bands"] = {"theta": [4, 7], "gamma": [34, 42]}
    file = write_study(tmp_path, spectra=spectra, connectivity=ONLY_POWER)
    printed = " ".join(cli("check", file)[1].split())
    assert "theta takes in 0 to 12 Hz" in printed and "gamma takes in" not in printed
    false = hpcconn.run(file, workers=0).findings().query("band == 'theta'")
    assert len(false) and false["cautions"].str.contains("spectra.bandwidth").all()

    stepped = {"method": "morlet", "n_cycles": 7, "frequency_step": 8, "bands": {"beta": [14, 25]}}
    assert "Remove spectra.frequency_step" in " ".join(
        cli("check", write_study(tmp_path, spectra=stepped))[1].split()
    )


def power_of_rhythms(basis, times, frequencies):
    phases = np.array([0, np.pi / 2])[:, None, None]
    waves = (np.cos(2 * np.pi * each * times + phases) for each in frequencies)
    return np.array([cross_spectrum(wave, basis).real.item() for wave in waves])


def test_the_default_wavelets_weigh_theta_evenly():
    times = np.arange(800) / 100

    def weights(step):
        basis = make_basis(times, 100, (2, 6), (4, 7), "morlet", frequency_step=step)
        measured = power_of_rhythms(basis, times, [4, 5, 6, 7])
        said = Weights.of(basis, 100)
        said = np.interp([4, 5, 6, 7], said.frequencies, said.weights)
        np.testing.assert_allclose(said / said[0], measured / measured[0], atol=0.01)
        return measured / measured.max()

    np.testing.assert_allclose(weights(2), [1, 0.25, 0.69, 0.19], atol=0.04)
    assert weights(even_step((4, 7), 7)).min() > 0.65


@given(st.floats(3, 30), st.floats(0, 12), st.floats(3, 12))
def test_no_default_band_has_a_gap(low, width, n_cycles):
    band, times = (low, low + width), np.arange(900) / 120
    options = {"frequency_step": even_step(band, n_cycles), "n_cycles": n_cycles, "decim": 4}
    basis = make_basis(times, 120, (3.7, 3.8), band, "morlet", **options)
    assert Weights.of(basis, 120).weakest(band)[1] > 0.4


def test_bands_that_were_even_keep_their_step():
    assert {even_step(band, 7) for band in [(8, 12), (13, 30), (17, 25), (31, 40), (10, 10)]} == {2}


def test_independent_samples_give_the_variance_of_power():
    times, noise = np.arange(100) / 100, np.random.default_rng(0).normal(size=(4000, 1, 100))
    basis = make_basis(times, 100, None, (17, 25), "fourier")
    power = sum(np.sum(abs(block) ** 2, axis=(1, 2)) for block in basis.coefficients(noise))
    assert independent_samples(basis) == pytest.approx(power.mean() ** 2 / power.var(), rel=0.08)


@pytest.mark.long
def test_a_wrong_skull_sets_meg_and_eeg_at_odds(tmp_path):
    ratios = skull.power_ratios(tmp_path / "study", 1.7 * skull.ASSUMED)
    assert ratios["meg+eeg"] < 0.8 * ratios["meg"]
    results = hpcconn.open_results(tmp_path / "study/results")
    assert any("at odds with the MEG" in text for text in warnings_of(results))
