"""Power correlation under bursts, and slopes where some subjects vary more."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hpcconn
from hpcconn.methods.metrics.single_trial import single_trial_tile
from hpcconn.methods.metrics.unmixed_power import unmixed_power_correlation
from hpcconn.statistics.ratio_designs import UnequalSlope
from tests.findings.support import recorded, run, sources, write_group
from tests.support import SMALL

METRICS = {"metrics": ["envelope_correlation", "unmixed_power_correlation"]}


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def test_it_is_the_correlation_of_unmixed_powers():
    rng = np.random.default_rng(0)
    samples = gaussian(rng, 200_000, 2) * rng.uniform(0.3, 2, (200_000, 1))
    found = unmixed_power_correlation([1e-13 * samples.astype(np.complex64)], np.eye(2), np.eye(2))
    assert found[0, 1] == pytest.approx(np.corrcoef(abs(samples.T) ** 2)[0, 1], abs=0.01)
    assert found[0, 1] == pytest.approx(found[1, 0], rel=1e-4)


@given(st.integers(0, 1000))
def test_mixtures_of_bursting_sources_have_none(seed):
    rng = np.random.default_rng(seed)
    samples = gaussian(rng, 40_000, 4).astype(np.complex64)
    samples[:, 0] *= np.where(rng.random(40_000) < 0.2, 4, 0.5)
    mixing = rng.normal(size=(3, 4)) + np.array([2, 0, 0, 0])
    assert abs(unmixed_power_correlation([samples], mixing, mixing)).max() < 0.04


def test_the_older_form_is_fooled_by_them():
    rng = np.random.default_rng(0)
    samples = gaussian(rng, 40_000, 3).astype(np.complex64)
    samples[:, 0] *= np.where(rng.random(40_000) < 0.2, 4, 0.5)
    mixing = np.array([[1.0, 1, 0], [1, 0, 1]])
    older = single_trial_tile(["envelope_correlation"], [samples], mixing, mixing)[0, 0, 1]
    assert older > 0.1 > 5 * abs(unmixed_power_correlation([samples], mixing, mixing)[0, 1])


@pytest.mark.parametrize("is_shared", [False, True], ids=["bursts", "link"])
def test_through_a_run(is_shared, tmp_path):
    """In a, the first source waxes and wanes, and perhaps the second with it."""

    def trials_of(rng, _):
        spectra, swing = sources(rng, trials=100), np.exp(0.6 * rng.normal(size=(100, 1, 1)))
        spectra[:, : 1 + is_shared] *= swing / np.sqrt(np.mean(swing**2))
        return {"a": recorded(rng, spectra), "b": recorded(rng, sources(rng, trials=100))}

    write_group(tmp_path, 12, trials_of)
    results = run(tmp_path, connectivity=METRICS | {"inverse": "mne"})
    older, newer = (results.findings().query("metric == @name") for name in METRICS["metrics"])
    assert len(older) and older["cautions"].str.contains("comes in bursts").all()
    if is_shared:
        bundle = results.bundle_pairs(metric="unmixed_power_correlation").query("bundle == 0")
        ends = np.add(SMALL.planted()[0], [0, 162]).tolist()
        assert ends in bundle[["source_a", "source_b"]].values.tolist()
        assert newer.iloc[0][["direction", "cautions"]].tolist() == ["a > b", ""]
    else:
        assert newer.empty


def patients(rng, spread, n_pairs):
    """A score that is 0 in 22 controls, and values that do not follow it."""
    score = np.r_[np.zeros(22), rng.uniform(5, 15, 8)]
    return score, rng.normal(size=(30, n_pairs)) * np.where(score, spread, 1)[:, None]


def test_the_slope_has_the_hc2_error_under_every_flip():
    rng = np.random.default_rng(0)
    (score, values), age = patients(rng, 2, 5), rng.normal(size=(30, 1))
    design = UnequalSlope.of(score, age, "both", 3, 0)
    model = np.c_[score, np.ones(30), age]
    residuals = values - model[:, 1:] @ np.linalg.lstsq(model[:, 1:], values)[0]
    inverse = np.linalg.pinv(model)
    for t, signs in zip(design.t(values, range(4)), design._signs(range(4)), strict=True):
        flipped = signs[:, None] * residuals
        errors = (flipped - model @ inverse @ flipped) ** 2 / (1 - np.diag(model @ inverse))[
            :, None
        ]
        np.testing.assert_allclose(t, inverse[0] @ flipped / np.sqrt(inverse[0] ** 2 @ errors))


def test_false_alarms_and_warnings_of_slopes():
    rng = np.random.default_rng(1)
    positions, pairs = rng.uniform(0, 0.06, (20, 3)), np.array(np.triu_indices(20, 1))

    def rates(spread, variance, slope=0):
        alarms = 0
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for seed in range(100):
                score, values = patients(rng, spread, pairs.shape[1])
                values[:, :10] += slope * score[:, None]
                options = {"predictor": score, "variance": variance}
                test = hpcconn.cluster_test(
                    values, pairs, positions, 3, 0.025, 199, seed, **options
                )
                alarms += test.p_values.min(initial=1) <= 0.05
        return alarms, sum("unequal" in str(each.message) for each in caught)

    limit = stats.binom.isf(0.005, 100, 0.05)
    alarms, warned = rates(1.5, "pooled")
    assert alarms > 2 * limit and warned == 100
    assert rates(1.5, "unequal")[0] <= limit and rates(1, "unequal")[0] <= limit
    assert rates(1, "pooled", 0.5) == (100, 0)
    assert rates(1.5, "unequal", 0.5)[0] > 90


def test_a_slope_in_a_study_file(tmp_path):
    def trials_of(rng, index):
        return {"a": np.exp((0.02, 0.4)[index > 7] * (-1) ** index) * recorded(rng, sources(rng))}

    write_group(tmp_path, 12, trials_of)
    rows = "".join(f"s{i:02d}\t{max(0, i - 7) and i}\n" for i in range(12))
    (tmp_path / "people.tsv").write_text(f"participant_id\tscore\n{rows}")
    contrasts = {name: {"column": "score", "variance": name} for name in ("pooled", "unequal")}
    results = run(tmp_path, contrasts, connectivity={"metrics": []})
    said = {name: " ".join(results._reader.threats(name)) for name in contrasts}
    assert "decide the slope" in said["pooled"] and "decide the slope" not in said["unequal"]
    assert (
        results.power_test("unequal")["t"].abs().mean()
        < results.power_test("pooled")["t"].abs().mean()
    )
