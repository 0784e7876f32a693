"""Stated hypotheses, their estimates, and subjects without a value."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hpcconn
from hpcconn import figures
from hpcconn.analyses.hypotheses.plan import estimates
from hpcconn.errors import InputError
from hpcconn.pipeline.contrasts import Model
from tests.designs import nulls
from tests.designs.support import (
    GO,
    GROUPS,
    LEFT,
    RIGHT,
    SCORES,
    TASK,
    changed_study,
    check,
    flipped_p,
    methods_text,
    rerun,
)
from tests.eeg.real_noise import people

IN_A, HAS_SCORE = np.array(GROUPS) == "a", np.isfinite(SCORES)
REGIONS = TASK.sections["regions"]


def values_of(results, metric, region_a="back"):
    """(subject, condition, window)"""
    rows = results.hypothesis_values().query("metric == @metric and region_a == @region_a")
    cube = rows.set_index(["subject", "condition", "window"])["value"].to_xarray()
    return cube.sel(subject=results.subjects, condition=results.conditions, window=results.windows)


def changes(results, *which):
    values = values_of(results, *which).sel(condition="go")
    return (values.sel(window="post") - values.sel(window="pre")).values


def row_of(results, contrast, metric="coherence", region_a="back"):
    table = results.hypotheses()
    [(_, row)] = table.query(
        "contrast == @contrast and metric == @metric and region_a == @region_a"
    ).iterrows()
    return row


def test_a_subjects_value_is_the_plain_mean(task):
    pairs, parcel = task.connectivity().squeeze("band"), task.sources["parcel"].values
    first, second = parcel[pairs["source_a"].values], parcel[pairs["source_b"].values]
    between = np.isin(first, REGIONS["back"]) & np.isin(second, REGIONS["front"])
    np.testing.assert_allclose(values_of(task, "coherence"), pairs[..., between].mean("pair"), 1e-6)
    for metric in ("wpli", "psi"):
        table = task.parcel_coupling(metric).squeeze("band")
        expected = table.sel(parcel_a=REGIONS["back"], parcel_b=REGIONS["front"])
        np.testing.assert_allclose(values_of(task, metric), expected.mean(["parcel_a", "parcel_b"]))
    inside = np.log(task.power().squeeze("band"))[..., np.isin(parcel, REGIONS["front"])]
    np.testing.assert_allclose(values_of(task, "power", "front"), inside.mean("source"))


def assert_equals_scipy(row, test):
    np.testing.assert_allclose(
        row[["t", "df", "p_uncorrected", "low", "high"]].astype(float),
        [test.statistic, test.df, test.pvalue, *test.confidence_interval()],
    )


def test_the_tests_and_intervals_equal_scipy(task):
    values = changes(task, "coherence")
    assert_equals_scipy(paired := row_of(task, "go"), stats.ttest_1samp(values, 0))
    assert paired["difference"] == pytest.approx(values.mean())
    assert paired["effect_size"] == pytest.approx(values.mean() / values.std(ddof=1))
    assert_equals_scipy(row_of(task, "groups"), stats.ttest_ind(values[IN_A], values[~IN_A]))
    line, slope = (
        stats.linregress(np.array(SCORES)[HAS_SCORE], values[HAS_SCORE]),
        row_of(task, "score"),
    )
    np.testing.assert_allclose(
        slope[["difference", "high", "effect_size", "p_uncorrected", "n"]].astype(float),
        [line.slope, line.slope + stats.t.ppf(0.975, 5) * line.stderr, line.rvalue, line.pvalue, 7],
    )


def test_the_correction_is_over_the_list_alone(task):
    both = np.transpose(
        [changes(task, "coherence", name) for name in ("back", "superiorfrontal-lh")]
    )
    found = task.hypotheses().query("contrast == 'go' and metric == 'coherence'")
    np.testing.assert_allclose(found["p_value"], flipped_p(both))
    assert list(found["significant"]) == [True, False]
    over_all_pairs = task.parcel_test("go")["p_value"].sel(parcel_a=LEFT, parcel_b=RIGHT)
    assert found["p_value"].iloc[0] < over_all_pairs


def test_the_planted_changes_are_findings(task):
    found = (
        task.findings().query("analysis == 'hypotheses' and contrast == 'go'").set_index("metric")
    )
    assert tuple(found.loc["coherence", ["where", "direction"]]) == (
        "back and front",
        "in go: post > pre",
    )
    assert tuple(found.loc["power", ["where", "direction"]]) == ("front", "in go: post < pre")
    assert found.loc["coherence", "spread_share"] < 0.2 > found.loc["coherence", "amplitude_share"]
    assert not task.hypotheses().query("contrast == 'wait'")["significant"].any()


def design_of(predictor=None, covariates=(), **fields):
    plain = {"weights": {"a": 1}, "permutations": 9, "seed": 0, "tail": "both"} | fields
    return Model(
        subjects=[*"abcdefghijk"], predictor=predictor, covariates=covariates, **plain
    ).design()


@given(st.integers(0, 1000), st.sampled_from(["both", "greater", "less"]))
def test_estimates_equal_welchs_and_least_squares(seed, tail):
    rng, groups = np.random.default_rng(seed), np.arange(11) < 4
    values, age = rng.normal(size=11) * (1 + 2 * groups), rng.normal(size=11)
    found = estimates(design_of(1.0 * groups, variance="unequal", tail=tail), values[:, None], 0.1)
    welch = stats.ttest_ind(values[groups], values[~groups], equal_var=False)
    np.testing.assert_allclose(found["interval"][:, 0], welch.confidence_interval(0.9))
    alternative = tail.replace("both", "two-sided")
    tailed = stats.ttest_ind(
        values[groups], values[~groups], equal_var=False, alternative=alternative
    )
    np.testing.assert_allclose(
        [found["df"][0], found["p_uncorrected"][0]], [welch.df, tailed.pvalue]
    )

    model = np.column_stack([groups, np.ones(11), age])
    fit, [squares], *_ = np.linalg.lstsq(model, values)
    error = np.sqrt(squares / 8 * np.linalg.inv(model.T @ model)[0, 0])
    adjusted = estimates(design_of(1.0 * groups, [age]), values[:, None], 0.05)
    np.testing.assert_allclose(adjusted["interval"][:, 0], stats.t.interval(0.95, 8, fit[0], error))


def test_an_f_test_has_a_p_and_no_difference():
    values, groups = np.random.default_rng(0).normal(size=11), np.arange(11) % 3
    found = estimates(design_of(1.0 * groups, is_f_test=True), values[:, None], 0.05)
    expected = stats.f_oneway(*(values[groups == group] for group in range(3)))
    assert found["p_uncorrected"][0] == pytest.approx(expected.pvalue)
    assert np.isnan(found["difference"]) and np.isnan(found["interval"]).all()


def test_every_effect_size_names_its_kind(task):
    kinds = {"go": "Cohen's dz", "groups": "Cohen's d", "score": "partial r"}
    for contrast, kind in kinds.items():
        assert row_of(task, contrast)["effect_size_kind"] == kind
        assert task.parcel_test(contrast).attrs["effect_size_kind"] == kind
        assert task.bundles(contrast)["effect_size_kind"].iloc[0] == f"{kind}, selected"


def test_a_subject_without_a_value_leaves_that_contrast_alone(task):
    assert [task.bundles(name)["n"].iloc[0] for name in ("groups", "score")] == [8, 7]
    assert task.parcel_test("score").attrs["n"] == 7 and set(task.findings()["n"]) <= {7, 8}
    text = methods_text(task)
    assert "(7 subjects, two-tailed)" in text and "It left out s03 (no score)." in text


def test_who_is_left_out_and_why(task, tmp_path, cli):
    groups = GO | {"column": "group", "groups": ["a", "b"], "covariates": "score"}
    study = changed_study(task, tmp_path, statistics={"contrasts": {"groups": groups}})
    with pytest.raises(
        InputError, match=r'no score for subject s03\. Fill it in, or add missing = "drop"'
    ):
        hpcconn.run(study, workers=0)

    table = pd.read_csv(tmp_path / "participants.tsv", sep="\t")
    table.loc[0, "group"], table.loc[1, "group"] = "c", ""
    table.drop(index=3).to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    study.write_text(study.read_text().replace("covariates =", 'missing = "drop", covariates ='))
    code, printed = check(cli, study)
    assert code == 0, printed
    for reason in (
        "subject s01 (in neither group)",
        "subjects s02, s04 (no group)",
        "subject s03 (no score)",
    ):
        assert f"groups leaves out {reason}" in printed


def test_a_score_whose_point_may_mark_thousands_is_refused(task, tmp_path):
    study = changed_study(task, tmp_path)
    rows = [
        f"{s};{g};2{n},5;{n + 1}.250"
        for n, (s, g) in enumerate(zip(TASK.subjects, GROUPS, strict=True))
    ]
    (tmp_path / "participants.tsv").write_text("\n".join(["participant_id;group;age;score", *rows]))
    with pytest.raises(InputError, match=r"column score, holds '1\.250' in a table with decimal"):
        hpcconn.run(study, workers=0)


def test_awkward_hypotheses(task, tmp_path):
    """A region with itself, regions that overlap, a flow that is stated backward, and no pair."""
    stated = [["both", "both"], ["both", "front"], [RIGHT, LEFT], [LEFT, "insula-lh"]]
    groups = GO | {"column": "group", "groups": ["a", "b"], "variance": "unequal"}
    results = rerun(
        task,
        tmp_path,
        regions={"both": [LEFT, RIGHT]},
        statistics={"hypotheses": stated, "contrasts": {"go": GO, "groups": groups}},
    )
    means = results.parcel_connectivity().squeeze("band")
    counts = results.parcels(condition="go", summary="count", window="pre")
    cells = [
        (LEFT, RIGHT),
        (LEFT, REGIONS["front"][1]),
        (RIGHT, REGIONS["front"][1]),
        (RIGHT, RIGHT),
    ]
    cells = [cell for cell in cells if counts.loc[cell]]
    total = sum(counts.loc[a, b] * means.sel(parcel_a=a, parcel_b=b, drop=True) for a, b in cells)
    overlapping = results.hypothesis_values().query("metric == 'coherence' and region_b == 'front'")
    expected = total.transpose("window", ...).values.ravel() / sum(counts.loc[c] for c in cells)
    np.testing.assert_allclose(overlapping["value"], expected)

    assert row_of(results, "go", "psi", RIGHT)["difference"] < 0
    flows = results.findings().query("analysis == 'hypotheses' and metric == 'psi'")
    assert (f"{LEFT} to {RIGHT} (parcel signals)", "in go: post > pre") in set(
        zip(flows["where"], flows["direction"], strict=True)
    )
    assert row_of(results, "go", region_a=LEFT)[["difference", "t", "p_value"]].isna().all()

    roots = np.cbrt(values_of(results, "coherence", RIGHT).sel(condition="go")).diff("window")[:, 0]
    welch = row_of(results, "groups", region_a=RIGHT)
    assert welch["unit"] == "coherence^(1/3)"
    assert_equals_scipy(welch, stats.ttest_ind(roots[IN_A], roots[~IN_A], equal_var=False))


def test_the_figure_shows_each_subject_and_the_interval(task):
    dots, interval, *_ = figures.hypothesis_intervals(task, "go").axes[0].lines
    np.testing.assert_allclose(dots.get_xdata(), changes(task, "coherence"))
    assert list(interval.get_xdata()) == list(row_of(task, "go")[["low", "high"]])


def test_a_study_without_hypotheses_says_so(finished):
    with pytest.raises(InputError, match=r"set statistics\.hypotheses"):
        finished.hypotheses()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"statistics": {"hypotheses": ["back", "front"]}}, "write a list of pairs"),
        ({"statistics": {"hypotheses": [["back", "front", LEFT]]}}, "write a list of pairs"),
        ({"statistics": {"hypotheses": [["back", "fron"]]}}, "Did you mean 'front'"),
        ({"statistics": {"hypotheses": [["back"], ["back"]]}}, "is there twice"),
        ({"regions": {"back": ["supramarginal"]}}, "regions.back: the grid has no parcel"),
        ({"regions": {"back": ["frontalpole-lh"]}}, "The atlas has it, but no source lies in it"),
        ({"statistics": {"hypotheses": [["back", "front"], ["front", "back"]]}}, "is there twice"),
        ({"regions": {"back": []}}, "regions.back is empty"),
        ({"parcels": {"atlas": None}}, 'set parcels.atlas = "aparc"'),
        ({"connectivity": {"metrics": [], "parcel_metrics": []}}, "has nothing to be tested on"),
    ],
)
def test_mistakes_are_named_before_the_run(task, tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        hpcconn.run(changed_study(task, tmp_path, **changes), workers=0)


def test_real_rest_raises_no_alarms_in_windows_of_unequal_length(data, tmp_path):
    """A small part of `python -m tests.designs.nulls`."""
    subjects, n_nulls = people(data)[:8], 60
    conditions = nulls.write_trials(tmp_path, data, subjects, n_null=5, n_changed=1)
    tied, whole = (
        nulls.count(
            nulls.run(tmp_path, subjects, conditions, {}, 0, is_tied), n_nulls, ["alone"]
        ).iloc[0]
        for is_tied in (True, False)
    )
    assert tied.pop("coverage") > 0.9 and tied.sum() <= 0.1 * n_nulls * len(tied)
    assert whole["wPLI of signals"] > 0.2 * n_nulls  # so these nulls can show the fault
