import shutil
from dataclasses import replace
from itertools import product

import nibabel
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import hpcconn
from hpcconn.analyses.partial_coherence import fits as stage
from hpcconn.analyses.partial_coherence import report as section
from hpcconn.analyses.partial_coherence import segments
from hpcconn.analyses.partial_coherence.estimates import PENALTIES, sample_csd
from hpcconn.analyses.partial_coherence.outputs import PARCEL_SAMPLES
from hpcconn.config.loading import load_study
from hpcconn.errors import InputError
from hpcconn.results.reader import reader
from tests.support import SMALL, command, computed_last, digests, link_inputs, write_study

SECTION = {
    "bands": {"beta": [16, 24]},
    "segment": 0.5,
    "connectome": "connectome.csv",
    "penalties": [0.02, 0.1, 0.4],
    "shuffles": 2,
}


def planted_parcels(results):
    offsets = results.sources["position"].values[:, None] - SMALL.planted()[1]
    return tuple(results.sources["parcel"].values[np.linalg.norm(offsets, axis=2).argmin(axis=0)])


@pytest.fixture(scope="module")
def connectome(finished):
    """Neighbouring parcels and the planted pair, in an order of its own."""
    sources = finished.sources
    centres = pd.DataFrame(sources["position"].values).groupby(sources["parcel"].values).mean()
    centres = centres.sample(frac=1, random_state=0)
    near = np.linalg.norm(centres.values[:, None] - centres.values, axis=2) < 0.04
    table = pd.DataFrame(near & ~np.eye(len(near), dtype=bool), centres.index, centres.index)
    a, b = planted_parcels(finished)
    table.loc[a, b] = table.loc[b, a] = True
    return table.astype(int)


@pytest.fixture(scope="module")
def fitted(group, finished, connectome, tmp_path_factory):
    folder = tmp_path_factory.mktemp("partial")
    link_inputs(group, folder)
    shutil.copytree(finished.path, folder / "results")
    connectome.to_csv(folder / "connectome.csv")
    return hpcconn.run(write_study(folder, partial_coherence=SECTION), workers=0)


@pytest.fixture
def study(folder, fitted, connectome):
    """Writes a changed study file, beside a copy of the finished fits."""
    shutil.copytree(fitted.path, folder / "results")
    connectome.to_csv(folder / "connectome.csv")
    return lambda other={}, **keys: write_study(folder, partial_coherence=SECTION | keys, **other)


def test_samples_give_scipys_cross_spectrum():
    trials = np.random.default_rng(0).normal(size=(3, 2, 260)) + 5
    frequencies = segments.segment_frequencies((9, 14), 0.5)
    samples = segments.fourier_samples(segments.cut_segments(trials, 50), 100, frequencies)
    _, csd = signal.csd(trials[:, 1], trials[:, 0], 100, np.hanning(50), noverlap=0)
    assert frequencies.tolist() == [10, 12, 14] and len(samples) == 3 * 5 * 3
    assert sample_csd(samples)[0, 1] == pytest.approx(csd[:, 5:8].mean())


def test_the_planted_link_is_the_strongest_effect(fitted):
    test, pair = fitted.partial_coherence_test(), planted_parcels(fitted)
    values = fitted.partial_coherence()["lasso"].squeeze("band")
    coupled, uncoupled = (values.sel(condition=name) for name in ("coupled", "uncoupled"))
    difference = (coupled - uncoupled).mean("subject")
    assert difference.loc[pair] == difference.max()
    expected = stats.ttest_rel(coupled.loc[:, *pair], uncoupled.loc[:, *pair]).statistic
    assert test["t"].loc[pair] == pytest.approx(expected)

    differences = (coupled - uncoupled).values.reshape(6, -1)
    differences = differences[:, differences.any(axis=0)]
    flips = np.array(list(product([1, -1], repeat=6)))[:, :, None]
    largest = np.abs(stats.ttest_1samp(flips * differences, 0, axis=1).statistic).max(axis=1)
    assert test["p_value"].loc[pair] == np.mean(largest >= expected - 1e-9)


def without_spectra(file):
    sections = file.read_text().split("\n\n")
    file.write_text("\n\n".join(each for each in sections if not each.startswith("[spectra]")))
    return file


def test_the_planted_link_is_significant_with_the_default_inverse(tmp_path):
    """Ten subjects, since the 64 sign flips of six leave no room beside sparse pairs' large t."""
    simulation = replace(SMALL, n_subjects=10)
    simulation.write(tmp_path)
    keys = SECTION | {"connectome": None, "shuffles": 0}
    file = without_spectra(write_study(tmp_path, simulation, partial_coherence=keys))
    results = hpcconn.run(file, workers=0)
    test = results.partial_coherence_test().sel(
        dict(zip(("parcel_a", "parcel_b"), planted_parcels(results), strict=True))
    )
    assert test["t"] > 0 and test["p_value"] <= 0.05


def test_subjects_whose_searches_differ(study, monkeypatch, cli, tmp_path):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(400, 64, 2)) @ [1, 1j]
    copies = 0.1 * noise + np.repeat(noise[:, ::2], 2, axis=1)
    # The first subject's first condition alone needs small penalties.
    supply = iter([copies, *[noise] * 11])
    monkeypatch.setattr(stage, "_samples", lambda *_: next(supply))
    results = hpcconn.run(study(penalties=None, connectome=None, shuffles=0), workers=0)

    fits = results.partial_coherence().squeeze("band")
    wide, plain = hpcconn.partial_coherence(copies), hpcconn.partial_coherence(noise)
    assert len(wide.penalties) > len(plain.penalties) == 13
    np.testing.assert_array_equal(fits["on"], wide.penalties)
    np.testing.assert_array_equal(fits["deviance"][0, 0], wide.deviance)
    np.testing.assert_array_equal(fits["deviance"][1, 0, -13:, -13:], plain.deviance)
    assert fits["deviance"][1, 0, :-13].isnull().all()
    smallest = [wide.penalties[0], *[0.01] * 11]
    assert fits["smallest_penalty"].values.ravel().tolist() == smallest
    assert "In 1 of 12 fits" in " ".join(section.methods(results, str))

    # The wide search's level is far from the others', and must not show as a step.
    image = hpcconn.figures.partial_coherence_penalties(results, "coupled").axes[0].images[0]
    above = wide.deviance.diagonal() - np.nanmin(wide.deviance)
    drawn = image.get_array().diagonal()[:-13]
    np.testing.assert_allclose(drawn, above[:-13] - above[0] + drawn[0], atol=1e-9)
    assert drawn[0] <= above[0]
    options = "--format", "tsv", "--to", tmp_path / "out", "--condition", "coupled"
    assert cli("export", results.path, *options)[0] == 0
    table = pd.read_csv(tmp_path / "out/partial-coherence-fits_beta.tsv", sep="\t")
    assert table["smallest_penalty"].tolist() == smallest[::2]


def test_only_default_fits_have_a_new_version(study):
    def versions(penalties):
        tasks = stage._subject_tasks(load_study(study(penalties=penalties)), "s01")
        return {task.stage: task.version for task in tasks}

    assert versions(None) == {"connectome": 1, "partial-coherence": 2, "shuffled": 2}
    assert set(versions(list(PENALTIES[1:])).values()) == {1}


def test_the_report_says_what_to_do_about_a_search_cut_short(fitted):
    assert "Add smaller values" in section._at_the_edge(fitted, SECTION["penalties"])
    # The default search goes on past these penalties, so none of them is its edge.
    assert section._at_the_edge(fitted, PENALTIES) is None


def test_fits_are_those_of_the_array_function(fitted, connectome):
    fit = fitted.partial_coherence().sel(subject="s02", condition="uncoupled", band="beta")
    names = fit["parcel_a"].values
    np.testing.assert_array_equal(fit["connectome"], connectome.loc[names, names])
    samples = reader(fitted).read(PARCEL_SAMPLES, "s02", "beta")["samples1"]
    samples = samples / np.sqrt(np.mean(abs(samples) ** 2, axis=0))
    expected = hpcconn.partial_coherence(samples, fit["connectome"], penalties=SECTION["penalties"])
    np.testing.assert_array_equal(fit["precision"], expected.precision)
    np.testing.assert_array_equal(fit["deviance"], expected.deviance)
    # 36 trials of either condition, three segments and five frequencies
    assert (fitted.partial_coherence()["samples"] == 36 * 3 * 5).all()


def test_neighbours_help_more_than_their_shuffles_where_minimum_norm_leaks(study):
    summary = hpcconn.run(study(inverse="mne"), workers=0).partial_coherence_summary()
    assert summary["converged"].all() and (summary["lower_on_edges"] == 1).all()
    assert (summary["gain"] > 5 * summary["shuffled_gain"]).all()
    assert (summary["p_value"] == 1 / 3).all()


def test_lcmv_at_a_single_frequency_without_a_connectome(study):
    keys = {"bands": None, "frequencies": [20], "connectome": None, "shuffles": 0}
    results = hpcconn.run(study(inverse="lcmv", penalties=[0.05, 0.2], **keys), workers=0)
    fits = results.partial_coherence("20 Hz").squeeze("band")
    assert (fits["penalty_on"] == fits["penalty_off"]).all()
    values = fits["lasso"].mean("subject")
    a, b = planted_parcels(results)
    difference = values.sel(condition="coupled") - values.sel(condition="uncoupled")
    across = difference.sel(parcel_a=difference["parcel_a"].str.endswith("lh").values)
    across = across.sel(parcel_b=difference["parcel_b"].str.endswith("rh").values)
    assert across.loc[a, b] == across.max()


def test_the_same_connectome_in_another_form_refits_nothing(study, connectome):
    file = study(connectome="other.tsv")
    (3.5 * connectome.iloc[::-1]).to_csv(file.with_name("other.tsv"), sep="\t")
    assert set(computed_last(hpcconn.run(file, workers=0))["stage"]) == {"connectome"}


@pytest.mark.long
def test_ranks_give_the_same_bytes(study, fitted):
    file = study()
    for name in ("parcel-samples", "partial-coherence"):
        shutil.rmtree(file.with_name("results") / "data.zarr" / name)
    assert command("run", file, ranks=3).returncode == 0
    assert digests(file.with_name("results")) == digests(fitted.path)


def test_report_and_cifti(folder, connectome, cli):
    connectome.to_csv(folder / "connectome.csv")
    file = write_study(
        folder, partial_coherence=SECTION | {"shuffles": 1}, report={"enabled": True}
    )
    results = hpcconn.run(without_spectra(file), workers=0)
    page = (results.path / "report.html").read_text()
    assert "could not be drawn" not in page
    for name in ("circle", "matrix", "penalties", "contrast"):
        assert f"hpcconn.figures.partial_coherence_{name}(" in page
    assert cli("export", results.path, "--format", "cifti", "--to", folder / "out")[0] == 0
    image = nibabel.load(next((folder / "out").glob("partial-coherence_s03_coupled*.pconn.nii")))
    expected = results.partial_coherence()["lasso"].loc["s03", "coupled", "beta"]
    np.testing.assert_allclose(image.get_fdata(), expected, rtol=1e-6, atol=1e-30)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"connectome": "renamed.csv"}, "Only in the atlas: part01-lh. Only in the connectome: x"),
        ({"connectome": "small.npy"}, "5 regions without names, but the atlas has 64"),
        ({"connectome": None}, "shuffles needs partial_coherence.connectome"),
        ({"segment": 2.0}, "only 1.5 s of each trial"),
        ({"window": [0, 400]}, "outside the trials"),
        ({"bands": {"narrow": [8.5, 9.5]}}, "narrow has none"),
        ({"frequencies": [60]}, "Nyquist"),
        ({"bands": None}, "give bands"),
    ],
)
def test_check_names_the_mistake(study, connectome, cli, keys, message):
    file = study(**keys)
    renamed = connectome.rename(index={"part01-lh": "x"}, columns={"part01-lh": "x"})
    renamed.to_csv(file.with_name("renamed.csv"))
    np.save(file.with_name("small.npy"), np.eye(5, k=1))
    code, printed = cli("check", file)
    assert code == 2 and message in " ".join(printed.split())


def test_a_connectome_without_names_gets_a_note_on_its_order(study, connectome, cli):
    file = study(connectome="plain.npy")
    np.save(file.with_name("plain.npy"), connectome.to_numpy())
    code, printed = cli("check", file)
    assert code == 0 and "part01-lh, part02-lh" in printed


def test_results_without_the_section_say_so(finished):
    with pytest.raises(InputError, match=r"Add \[partial_coherence\]"):
        finished.partial_coherence()
