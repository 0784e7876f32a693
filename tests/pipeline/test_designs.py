"""Each design through the tasks, against SciPy and against the test on arrays in memory."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import hpcconn
from hpcconn.analyses.connectivity.bundles import plan as bundle_plan
from hpcconn.pipeline.anatomy import grid
from tests.support import SMALL, warnings_of, write_study

AGE, SCORE = np.array([31, 45, 22, 60, 38, 51.0]), np.array([1.5, 0.2, 2.5, 1.1, 3.0, 0.7])
PATIENT = np.array([1, 0, 1, 1, 0, 0], bool)
TABLE = "Participant_ID;group;age;score\n" + "".join(
    f"{subject};{'Patient' if patient else 'control'};{age:.0f};{str(score).replace('.', ',')}\r\n"
    for subject, patient, age, score in list(zip(SMALL.subjects, PATIENT, AGE, SCORE, strict=True))[
        ::-1
    ]
)


def run(folder, contrast, table=TABLE, **statistics):
    (folder / "participants.csv").write_text(table)
    statistics = {"contrasts": {"c": contrast}, "alpha": 0.1} | statistics
    study = write_study(folder, study={"participants": "participants.csv"}, statistics=statistics)
    return hpcconn.run(study, workers=0)


def on_arrays(results, values, **options):
    found = results.connectivity()
    pairs = np.array([found["source_a"], found["source_b"]])
    return hpcconn.cluster_test(values, pairs, results.sources["position"], 5.0, 0.04, **options)


def assert_same(results, expected, t):
    np.testing.assert_allclose(results.bundles()["mass"], expected.mass)
    np.testing.assert_allclose(results.bundles()["p_value"], expected.p_values)
    np.testing.assert_allclose(results.null()[-len(expected.null) :], expected.null)
    pairs = results.bundle_pairs()
    assert [list(own.index) for _, own in pairs.groupby("bundle")] == [
        list(b) for b in expected.bundles
    ]
    np.testing.assert_allclose(pairs["t"], t[pairs.index])


@pytest.fixture(scope="module")
def values(finished):
    return finished.connectivity().values[:, :, 0].astype(float)


@pytest.mark.parametrize(("tail", "permutations"), [("both", 1000), ("less", "all"), ("both", 25)])
def test_paired_in_many_small_tasks(tail, permutations, resumed, finished, values, monkeypatch):
    monkeypatch.setattr(bundle_plan, "BLOCK_PAIRS", 7000)
    monkeypatch.setattr(grid, "BLOCK_PAIRS", 7000)
    monkeypatch.setattr(bundle_plan, "_HITS_A_BLOCK", 400)
    monkeypatch.setattr(bundle_plan, "_HITS_A_BATCH", 500)
    results = run(resumed, ["coupled", "uncoupled"], tail=tail, permutations=permutations)
    assert (results.provenance()["tasks"]["stage"] == "null").sum() > 4
    np.testing.assert_allclose(results.parcel_connectivity(), finished.parcel_connectivity())
    members = results.bundle_pairs().query("bundle == 0").index
    np.testing.assert_allclose(results.bundle_means()[..., 0], values[..., members].mean(axis=-1))
    expected = on_arrays(results, values[:, 0] - values[:, 1], tail=tail, permutations=permutations)
    assert_same(results, expected, stats.ttest_rel(values[:, 0], values[:, 1]).statistic)


def test_two_groups(resumed):
    contrast = {"conditions": "coupled", "column": "group", "groups": ["patient", "control"]}
    results = run(resumed, contrast)
    own = results.connectivity().values[:, 0, 0].astype(float)
    t = stats.ttest_ind(own[PATIENT], own[~PATIENT]).statistic
    assert_same(results, on_arrays(results, own, predictor=PATIENT), t)


@pytest.mark.long
def test_regression_with_a_covariate(resumed, values):
    contrast = {"conditions": ["coupled", "uncoupled"], "column": "score", "covariates": ["age"]}
    results, own = run(resumed, contrast, permutations=50), values[:, 0] - values[:, 1]
    model = np.column_stack([SCORE, AGE, np.ones(6)])
    beta, residual = np.linalg.lstsq(model, own, rcond=None)[:2]
    t = beta[0] / np.sqrt(residual / 3 * np.linalg.inv(model.T @ model)[0, 0])
    expected = on_arrays(results, own, predictor=SCORE, covariates=AGE[:, None], permutations=50)
    assert_same(results, expected, t)


@pytest.mark.long
def test_a_condition_against_the_mean_of_others(tmp_path):
    three = replace(SMALL, trials={"a": 9, "b": 8, "c": 10}, coupling={"a": 0.9, "b": 0, "c": 0})
    three.write(tmp_path)
    study = write_study(tmp_path, three, statistics={"contrasts": {"x": ["a", ["b", "c"]]}})
    results = hpcconn.run(study, workers=0)
    assert set(results.trial_counts()["used"]) == {8}
    a, b, c = results.connectivity().values[:, :, 0].astype(float).transpose(1, 0, 2)
    assert_same(
        results, on_arrays(results, a - (b + c) / 2), stats.ttest_rel(a, (b + c) / 2).statistic
    )


@pytest.mark.long
def test_bands_share_a_maximum(resumed):
    bands = {"bands": {"beta": [16, 24], "gamma": [30, 32]}}
    alone = hpcconn.run(write_study(resumed, spectra=bands), workers=0)
    shared = hpcconn.run(
        write_study(resumed, spectra=bands, statistics={"correct_bands": True}), workers=0
    )
    null = np.maximum(alone.null(band="beta"), alone.null(band="gamma"))
    mass = alone.bundles(band="gamma")["mass"].abs().to_numpy()
    np.testing.assert_allclose(
        shared.bundles(band="gamma")["p_value"], (null >= mass[:, None] - 1e-9).mean(1)
    )
    for test in ("parcel_test", "power_test"):
        before, after = (
            np.asarray(getattr(r, test)(band="beta")["p_value"]) for r in (alone, shared)
        )
        assert (after > before).any()
        assert not (after < before).any()


def test_a_true_link_gets_no_warning_though_its_power_differs(tmp_path, capsys):
    def louder_when_coupled(rng, condition, count, times):
        return SMALL.coupled_signals(rng, condition, count, times) * (
            2 if condition == "coupled" else 0.7
        )

    results = hpcconn.run(replace(SMALL, signals=louder_when_coupled).write(tmp_path), workers=0)
    first = results.bundles().iloc[0]
    assert (first["significant"], first["power_differs"]) == (True, True)
    assert first["spread_share"] < 0.2
    assert "field spread" not in capsys.readouterr().err + " ".join(warnings_of(results))
    pairs, positions = (
        results.bundle_pairs().query("bundle == 0"),
        results.sources["position"].values,
    )
    ends = pairs[["source_a", "source_b"]].to_numpy()
    strongest = positions[ends[pairs["t"].abs().argmax()]]
    nearer = [min(e, e[::-1], key=lambda e: np.linalg.norm(positions[e] - strongest)) for e in ends]
    power = np.log(results.power().values[:, :, 0][..., np.array(nearer)[:, 0]])
    assert first["power_t_a"] == pytest.approx(stats.ttest_rel(*power.mean(axis=2).T).statistic)


@pytest.mark.parametrize(
    ("table", "contrast", "cause"),
    [
        (TABLE.replace(";45;", ";n/a;"), {"column": "age"}, "no age for subject s02"),
        (TABLE.replace("s04", "s44"), {"column": "age"}, "no row for s04"),
        (TABLE, {"column": "group"}, "add groups"),
        (TABLE, {"column": "agee"}, "age"),
        (TABLE, {"column": "group", "groups": ["patients", "control"]}, "Did you mean 'Patient'"),
        (TABLE, {"column": "age", "covariates": ["age"]}, "follows from the others"),
        (
            TABLE.replace("Patient", "Patient.", 1),
            {"column": "age", "covariates": "group"},
            "only one",
        ),
    ],
    ids=range(7),
)
def test_a_faulty_table_is_named(table, contrast, cause, resumed):
    with pytest.raises(hpcconn.InputError, match=cause):
        run(resumed, contrast | {"conditions": "coupled"}, table)
