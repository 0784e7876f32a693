"""Added links behave as recorded ones, and the chances follow the truth."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hpcconn
from hpcconn.analyses.sensitivity.designs import linked_cells, noise_model, resized
from hpcconn.analyses.sensitivity.sources import Host
from hpcconn.pipeline.sources.altered import CrossSpectra
from tests.findings import support as findings
from tests.sensitivity import __main__ as calibration
from tests.sensitivity import studies
from tests.spread.groups import complex_noise, plain_model
from tests.support import command, digests

OPTIONS = ["--strength", 0.02, "--strength", 0.9, "--subjects", 20, "--links", 12]
CHEAP = {"spread_share": False, "threshold": 4}


def _trials(rng, _):
    linked, plain = (findings.sources(rng, coherency) for coherency in (0.9j, 0))
    return {"a": findings.recorded(rng, linked), "b": findings.recorded(rng, plain)}


@pytest.fixture(scope="module")
def pilot(tmp_path_factory):
    """The results of ten subjects who have a strong link of their own, and what was printed."""
    folder = tmp_path_factory.mktemp("pilot")
    findings.write_group(folder, 10, _trials)
    study = findings.write_study(folder, statistics=CHEAP)
    done = command("sensitivity", study, *OPTIONS, "--moment", 30, ranks=3)
    assert done.returncode == 0, done.stderr
    return hpcconn.open_results(folder / "results"), done.stderr


@pytest.fixture
def again(pilot, tmp_path, cli):
    """Runs the command on a copy of the pilot with other settings, and gives the results."""
    shutil.copytree(pilot[0].path.parent, tmp_path, dirs_exist_ok=True)

    def run(*options, contrasts=findings.PAIRED, statistics=(), **changes):
        changes["statistics"] = CHEAP | dict(statistics)
        study = findings.write_study(tmp_path, contrasts, **changes)
        code, printed = cli("sensitivity", study, *options, "--workers", 0)
        assert code == 0, printed
        return hpcconn.open_results(tmp_path / "results")

    return run


def chances(results, column="chance"):
    return results.sensitivity().pivot(index="strength", columns="subjects", values=column)


def test_an_added_link_has_the_mean_and_the_error_of_a_recorded_one():
    rng, n_samples, coherency = np.random.default_rng(0), 50, 0.6j
    fields, data = rng.normal(size=(2, 5)), rng.normal(size=(5, 5)) @ complex_noise(rng, 5, 50)
    stored = CrossSpectra(data @ data.conj().T / n_samples)
    host = Host(SimpleNamespace(stored=stored), None, n_samples, 1, 1)
    added, recorded = [], []
    for _ in range(4000):
        added.append(host.with_link(fields, fields, host.draw(rng), coherency).csd)
        first, own = complex_noise(rng, 2, n_samples)
        mixed = data + fields.T @ [first, coherency * first + 0.8 * own]
        recorded.append(mixed @ mixed.conj().T / n_samples)
    error = np.std(recorded, axis=0)
    assert (np.abs(np.mean(added, axis=0) - np.mean(recorded, axis=0)) < 0.1 * error).all()
    assert_allclose(np.std(added, axis=0), error, rtol=0.06)
    assert np.linalg.eigvalsh(added).min() > 0


@pytest.mark.parametrize("predictor", [None, (0, 1) * 6])
def test_the_null_has_no_effect_left_and_passes_as_many_pairs_as_the_larger_study(predictor):
    model = plain_model(12, {"a": 1}, predictor).model_copy(update={"permutations": 99})
    larger = resized(model, 24)
    noise, [threshold] = noise_model(model, larger, [4])
    assert_allclose(noise.observations(5 * np.array(predictor or [1] * 12)[:, None]), 0, atol=1e-9)
    mixing = noise.observations(np.eye(12))
    assert_allclose(mixing @ mixing.T, np.eye(model.design().df), atol=1e-9)
    rates = stats.t.sf(threshold, len(mixing) - 1), stats.t.sf(4, larger.design().df)
    assert_allclose(*rates, rtol=0.01)
    assert predictor is None or sum(larger.predictor) == 12


def test_the_link_goes_where_the_contrast_looks():
    def cells(weights, **changes):
        return linked_cells(plain_model(6, weights).model_copy(update=changes)).tolist()

    assert cells({"a": 1, "b": -1}) == [True, False]
    assert cells({"a": 1, "b": -1}, tail="less") == [False, True]
    assert cells({"a": 1, "b": -1}, reference="pre") == [True, False, False, False]
    assert cells({"a": 1}, reference="pre", tail="less") == [False, True]


def test_the_chance_rises_from_alpha_with_strength_and_subjects(pilot):
    results, printed = pilot
    assert len(results.links()) == 1  # which must not count as found
    table = chances(results)
    assert_allclose(table.loc[0], 0.05, atol=0.1)
    assert (chances(results, "at_link").loc[0] == 0).all()
    assert table.loc[0.02, 10] < 0.15 < table.loc[0.9, 10] < table.loc[0.9, 20]
    rows = results.sensitivity()
    assert ((rows["low"] <= rows["chance"]) & (rows["chance"] <= rows["high"])).all()
    assert_allclose(rows["moment"], 30)
    assert f"{table.loc[0.9, 20]:10.2f}" in printed


def test_the_map_of_weak_sources_is_blind_in_the_depth(again):
    results = again("--strength", 0.9, "--subjects", 10, "--links", 40, "--moment", 8)
    mapped, sources = results.sensitivity_map().sel(strength=0.9).values, results.sources
    assert np.array_equal(np.isfinite(mapped), sources["kept"])
    outward = np.linalg.norm(sources["position"].values - [0, -0.02, 0.01], axis=1)
    assert stats.spearmanr(outward, mapped, nan_policy="omit")[0] > 0.3
    assert_allclose(np.nanmean(mapped), chances(results, "at_link").loc[0.9, 10], atol=0.1)


def test_a_weak_source_is_not_found_however_coherent(again):
    assert (chances(again(*OPTIONS, "--moment", 0.5), "at_link") == 0).all(axis=None)


def test_values_that_are_not_kept_give_the_same_chances(again, pilot):
    results = again(*OPTIONS, "--moment", 30, connectivity={"keep_values": False})
    assert results.sensitivity().equals(pilot[0].sensitivity())


def test_imaginary_coherence_is_blind_without_a_lag(again):
    between = "--between", "supramarginal-lh", "rostralmiddlefrontal-rh", "--jitter", 0
    options = "--strength", 0.9, "--subjects", 10, "--links", 4, "--moment", 40, *between
    connectivity = {"metrics": ["imaginary_coherence", "wpli"], "common_filter": True}
    for lag in 0, 90:
        results = again(*options, "--lag", lag, connectivity=connectivity)
        assert set(results.sensitivity()["metric"]) == {"imaginary_coherence"}
        assert (chances(results, "at_link").loc[0.9, 10] >= 0.5) == bool(lag)
    with pytest.raises(hpcconn.InputError, match="without --between"):
        results.sensitivity_map()


def test_groups_and_one_tail(again):
    contrast = findings.GROUPS["effect"] | {"conditions": "a", "tail": "less"}
    study = {"conditions": ["a", "b"]}
    results = again(*OPTIONS, "--moment", 30, contrasts={"effect": contrast}, study=study)
    found = chances(results, "at_link")[20]
    assert found[0] == 0
    assert found[0.9] > 0.4


def test_the_report_and_the_exports_have_it_and_the_study_stays(again, pilot, cli, tmp_path):
    results = again(*OPTIONS, "--moment", 30, report={"enabled": True}, evoked={"enabled": False})
    assert digests(results.path) == digests(pilot[0].path)
    page = (results.path / "report.html").read_text()
    assert "We added 12 links, one at a time" in page
    assert "come down to 1 link" in page
    assert "could not be drawn" not in page
    assert {"sensitivity_curves", "sensitivity_map", "link_map"} <= {
        "_".join(path.stem.replace("-", "_").split("_")[:2])
        for path in results.path.glob("figures/*.png")
    }
    assert "Deleted 0 files" in cli("clean", results.path)[1]
    assert cli("export", results.path, "--format", "tsv", "--to", tmp_path / "tsv")[0] == 0
    exported = pd.read_csv(tmp_path / "tsv/sensitivity.tsv", sep="\t")
    assert_allclose(exported["chance"], pilot[0].sensitivity()["chance"], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "changes", "said"),
    [
        (["--strength", 80], {}, "--strength"),
        (["--moment", 2e-8], {}, "in nAm"),
        (["--jitter", 5], {}, "millimetres"),
        (["--subjects", 2], {}, "--subjects 2 does not suit"),
        (["--band", "bta"], {}, "Did you mean 'beta'"),
        (["--between", "precentral-lh", "precental-rh"], {}, "Did you mean 'precentral-rh'"),
        ([], {"connectivity": {"metrics": ["plv"]}}, "Add coherence"),
        ([], {"statistics": {"contrasts": {"f": {"any_of": ["a", "b"]}}}}, "is an F test"),
        (
            [],
            {"study": {"subjects": ["s00", "s01", "s02"]}, "statistics": {"pilot": True}},
            "Add subjects",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_work(
    pilot, tmp_path, cli, options, changes, said
):
    shutil.copytree(
        pilot[0].path.parent, tmp_path, dirs_exist_ok=True, ignore=lambda *_: ["results"]
    )
    code, printed = cli(
        "sensitivity", findings.write_study(tmp_path, **changes), *options, "--workers", 0
    )
    assert (code, said in printed) == (2, True), printed
    assert not (tmp_path / "results/data.zarr").exists()


@pytest.mark.long
def test_a_pilot_predicts_independent_studies(tmp_path):
    world = studies.World(strengths=(0.0, 0.4, 0.8))
    predicted = chances(calibration.predicted(tmp_path, world)).to_numpy().T
    found = [studies.independent_study(tmp_path, world, 100 + seed)[1] for seed in range(40)]
    assert_allclose(predicted, np.mean(found, axis=0), atol=0.15)
