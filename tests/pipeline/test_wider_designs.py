"""F tests, weights, unequal variances and joint corrections, through a study's every test."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcconn
from hpcconn.analyses.connectivity import report as connectivity
from hpcconn.report.contrasts import question
from hpcconn.report.methods_text import statistics_methods
from hpcconn.report.methods_text.references import Citations
from hpcconn.statistics.joint_null import JointNull
from tests.support import SMALL, distance_to_planted, warnings_of, write_study

THREE = replace(
    SMALL,
    n_subjects=10,
    trials=dict.fromkeys("abc", 24),
    coupling={"a": 0.95, "b": 0.5, "c": 0.0},
)
SITE, IS_ILL = np.array(list("xyzxyzxyzz")), np.arange(10) < 4
GROUPS = {"conditions": "a", "column": "state", "groups": ["ill", "well"]}
CONTRASTS = {
    "trend": {"weights": {"a": 1, "b": 0, "c": -1}},
    "pair": ["a", "b"],
    "any": {"any_of": ["a", "b", "c"]},
    "sites": {"conditions": "a", "column": "site", "groups": ["z", "x", "y"]},
    "welch": GROUPS | {"variance": "unequal"},
    "pooled": GROUPS,
}
THRESHOLDS = [4.0, 6.0]


def run(folder, **statistics):
    study = write_study(
        folder,
        THREE,
        study={"participants": "participants.tsv"},
        connectivity={
            "metrics": ["coherence", "psi"],
            "parcel_metrics": ["coherence"],
            "seeds": {"left": {"position": THREE.planted()[1][0].tolist()}},
            "seed_metrics": ["coherence"],
        },
        statistics={"contrasts": CONTRASTS, "threshold": THRESHOLDS, "permutations": 99}
        | {"power_threshold": [2, 3], "pilot": True}
        | statistics,
    )
    return hpcconn.run(study, workers=0)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """The ill have more bad channels and a lower head, and half of them are very noisy."""
    THREE.write(folder := tmp_path_factory.mktemp("three"))
    for index, subject in enumerate(THREE.subjects[:4]):
        epochs = mne.read_epochs(path := folder / "meg" / f"{subject}-epo.fif")
        epochs.info["bads"] = epochs.ch_names[index : index + 9 + index]
        epochs.info["dev_head_t"]["trans"][2, 3] += 0.012
        noise = np.random.default_rng(index).normal(size=epochs.get_data().shape)
        epochs._data += index % 2 * 4e-11 * noise
        epochs.save(path, overwrite=True)
    columns = {"participant_id": THREE.subjects, "site": SITE}
    table = pd.DataFrame(columns | {"state": np.where(IS_ILL, "ill", "well")})
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    return run(folder)


def expected(contrast, values, exponent=1 / 3):
    """The statistic of `values` (subject, condition, n), by SciPy and MNE."""
    a, _, c = np.moveaxis(values := np.asarray(values, float), 1, 0)
    if contrast == "any":
        return np.sqrt(mne.stats.f_mway_rm(values, [3], "A", return_pvals=False)[0])
    if contrast == "sites":
        return np.sqrt(stats.f_oneway(*(a[site == SITE] for site in "xyz")).statistic)
    if contrast == "welch":
        a = a**exponent
        return stats.ttest_ind(a[IS_ILL], a[~IS_ILL], equal_var=False).statistic
    return stats.ttest_rel(a, c).statistic


@pytest.mark.parametrize("contrast", ["trend", "any", "sites", "welch"])
def test_every_kind_of_test_has_the_designs_statistic(contrast, results):
    pairs = results.bundle_pairs(contrast)
    values = results.connectivity().values[:, :, 0, pairs.index]
    assert len(pairs) > 1
    np.testing.assert_allclose(pairs["t"], expected(contrast, values), rtol=1e-4)
    assert ("F" in pairs) == (contrast in ("any", "sites"))
    for test, tested, exponent in (
        (results.power_test(contrast), np.log(results.power()), 1),
        (results.seed_test(contrast), results.seed_map(), 1 / 3),
        (results.parcel_test(contrast), results.parcel_connectivity(), 1 / 3),
        (results.parcel_coupling_test(contrast), results.parcel_coupling(), 1 / 3),
    ):
        t = np.ravel(test["t"])
        known = tested.values.reshape(10, 3, -1)[..., np.isfinite(t)]
        np.testing.assert_allclose(
            t[np.isfinite(t)], expected(contrast, known, exponent), rtol=1e-4, atol=1e-5
        )


@pytest.mark.parametrize("contrast", ["trend", "any", "welch"])
def test_bundles_equal_those_of_the_test_on_arrays(contrast, results):
    found = results.connectivity()
    values, pairs = found.values[:, :, 0], np.array([found["source_a"], found["source_b"]])
    values, options = {
        "trend": (values[:, 0].astype(float) - values[:, 2], {}),
        "any": (values, {}),
        "welch": (values[:, 0] ** (1 / 3), {"predictor": IS_ILL, "variance": "unequal"}),
    }[contrast]
    positions, table = results.sources["position"], results.bundles(contrast)
    test = hpcconn.cluster_test(values, pairs, positions, THRESHOLDS, 0.04, 99, **options)
    np.testing.assert_allclose(table["mass"], test.mass)
    np.testing.assert_allclose(table["p_value"], test.p_values)
    np.testing.assert_array_equal(table["threshold"], test.thresholds)
    np.testing.assert_allclose(results.null(contrast)[:, 1:], test.null)


@pytest.mark.parametrize("contrast", ["trend", "any"])
def test_the_planted_link_is_found(contrast, results):
    table = results.bundles(contrast).query("significant and mass > 0")
    pairs = results.bundle_pairs(contrast).query("bundle == @table.index[0]")
    assert distance_to_planted(results, pairs) < 0.03
    assert table["spread_share"].iloc[0] < 0.2


def test_an_f_test_of_a_directed_metric_has_no_direction(results):
    assert "source_from" in results.bundle_pairs("trend", metric="psi")
    assert "source_from" not in results.bundle_pairs("any", metric="psi")
    t = results.parcel_test("any", metric="psi")["t"].values
    np.testing.assert_allclose(t, t.T)
    assert results.bundles("trend", metric="psi")["spread_share"].isna().all()


def test_confounds_and_unequal_spreads_are_named_with_their_contrast(results):
    said = {name: " ".join(results.bundles(name).attrs["cautions"]) for name in CONTRASTS}
    for words in ("number of bad channels", "head position", "rank"):
        assert words in said["pooled"]
        assert words in said["welch"]
    assert "for coherence in pooled, the standard deviation among 4" in said["pooled"]
    assert "standard deviation" not in said["welch"]
    assert not said["trend"] + said["any"]
    assert any('variance = "unequal"' in text for text in warnings_of(results))


def test_the_report_and_the_exports_know_each_design(results, cli, tmp_path):
    paragraphs = statistics_methods.statistics, connectivity.methods
    text = " ".join(sentence for each in paragraphs for sentence in each(results, Citations()))
    for words in ("|t| > 4 or 6", "Welch's t", "power 1/3", "within subjects", "across thresholds"):
        assert words in text
    assert "transformed" not in question(results, "welch")  # which power is not
    assert "a, b and c, weighted by 1, 0 and -1" in question(results, "trend")
    assert len(hpcconn.figures.null_distribution(results, "any").axes) == 2
    for name, contrast in (("subject_values", "sites"), ("glass_brain", "any")):
        assert getattr(hpcconn.figures, name)(results, contrast, bundles=[0]).axes
    with pytest.raises(hpcconn.InputError, match="F test"):
        results.power_contrast("any")
    assert (
        cli("export", results.path, "--format", "tsv", "--contrast", "any", "--to", tmp_path)[0]
        == 0
    )
    [null, _] = sorted(tmp_path.rglob("null*any*"))
    assert list(pd.read_table(null)) == ["permutation", "largest_mass_4", "largest_mass_6"]


def test_correcting_across_metrics_and_contrasts(results):
    def least(of):
        tests = of.power_test, of.seed_test, of.parcel_test, of.parcel_coupling_test
        return np.array([np.nanmin(test("trend")["p_value"]) for test in tests])

    alone = least(results)
    nulls = [results.null(c, metric=m) for c in ("trend", "pair") for m in ("coherence", "psi")]
    joint = run(results.path.parent, correct=["metrics", "contrasts"])
    table = joint.bundles("trend")
    # Two of the six contrasts flip the same subjects' signs; the others share by Bonferroni.
    null = JointNull(nulls[0], np.vstack(nulls[1:]), 3)
    for level, threshold in enumerate(THRESHOLDS):
        own = table[table["threshold"] == threshold]
        np.testing.assert_allclose(own["p_value"], null.p_values(own["mass"].abs().values, level))
    assert (least(joint) >= np.minimum(3 * alone, 1) - 1e-12).all()
    assert "Bonferroni" in " ".join(statistics_methods.statistics(joint, Citations()))


@pytest.mark.parametrize(
    ("statistics", "cause"),
    [
        ({"contrasts": {"x": {"weights": {"coupled": 1, "uncoupled": -0.5}}}}, "add up to 0.5"),
        ({"contrasts": {"x": {"weights": {"coupled": 1, "uncupled": -1}}}}, "Did you mean"),
        ({"contrasts": {"x": {"weights": {"coupled": 0}}}}, "all weights are zero"),
        ({"contrasts": {"x": {"any_of": ["coupled"]}}}, "two or more"),
        (
            {"contrasts": {"x": {"any_of": ["coupled", "uncoupled"], "tail": "less"}}},
            "no direction",
        ),
        (
            {"contrasts": {"x": {"conditions": ["coupled", "uncoupled"], "variance": "unequal"}}},
            "is for groups",
        ),
        ({"contrasts": {"x": {"conditions": ["a", "b"], "any_of": ["a", "b"]}}}, "only one of"),
        ({"threshold": [4, -5]}, r"statistics.threshold.*\[4, 5, 6\]"),
        ({"correct": ["band"]}, "statistics.correct"),
        (
            {
                "contrasts": {
                    "x": ["coupled", "uncoupled"],
                    "y": {"any_of": ["coupled", "uncoupled"]},
                },
                "correct": "contrasts",
            },
            "smallest possible p of x is 0.0625",
        ),
    ],
)
def test_a_design_that_cannot_be_is_refused(statistics, cause, folder):
    with pytest.raises(hpcconn.InputError, match=cause):
        hpcconn.run(write_study(folder, statistics=statistics), workers=0)
