"""The amplitude share, and the table of findings, on planted truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcconn
from hpcconn.methods.inverse.source_pairs import PairPowers, amplitude_share
from tests.findings import amplitudes
from tests.findings.support import GROUPS, planted_parcels, recorded, run, sources, write_group
from tests.spread.groups import plain_model
from tests.support import SMALL, warnings_of, write_study

LAGGED = 0.8 * np.exp(-1j * np.pi / 3)
EVERY_TEST = {
    "metrics": ["coherence", "imaginary_coherence", "wpli"],
    "parcel_metrics": ["coherence"],
    "seeds": {"left": {"hemi": "lh", "vertex": SMALL.planted()[0][0]}},
    "seed_metrics": ["coherence"],
}
OF_COUPLING = {"links", "bundles", "parcels", "parcel_coupling", "seeds"}


def paired(folder, first, second):
    def trials_of(rng, _):
        return {n: recorded(rng, sources(rng, **c)) for n, c in {"a": first, "b": second}.items()}

    write_group(folder, 12, trials_of)


def rising(results):
    """The clearest rising finding of each test of coupling."""
    table = results.findings().query("direction == 'a > b' and analysis != 'power'")
    return table.groupby(["analysis", "metric"]).head(1)


def test_weaker_sources_are_no_change_of_coupling(tmp_path, capsys):
    paired(tmp_path, {"coherency": LAGGED}, {"coherency": LAGGED, "power": 1})
    results = run(tmp_path, connectivity=EVERY_TEST)
    found = rising(results)
    assert set(found["analysis"]) == OF_COUPLING and found["metric"].nunique() == 3
    assert (found["amplitude_share"] > 0.7).all()
    assert found["cautions"].str.contains("Power also changes").all()
    assert "power also changes" in capsys.readouterr().err
    assert any("power also changes" in text for text in warnings_of(results))
    of_coupling = results.findings().query("analysis != 'power'")
    assert (of_coupling["amplitude_share"] < 0.3).any() and (of_coupling["cautions"] != "").all()
    power = results.findings().query("analysis == 'power'")
    assert set(power["direction"]) == {"a > b"} and (power["cautions"] == "").all()


def test_a_change_of_coupling_is_listed_with_no_caution(tmp_path, cli):
    paired(tmp_path, {"coherency": LAGGED}, {})
    results = run(tmp_path, connectivity=EVERY_TEST)
    found, (left, right) = rising(results), planted_parcels(results)
    assert set(found["analysis"]) == OF_COUPLING
    assert (found["amplitude_share"].abs() < 0.3).all() and (found["cautions"] == "").all()
    of_coherence = found.query("metric == 'coherence'")
    assert (of_coherence["spread_share"].abs() < 0.2).all()
    assert found.query("metric != 'coherence'")["spread_share"].isna().all()
    table = results.findings()
    assert f"{left} and {right}" in set(table.query("analysis == 'parcels'")["where"])
    assert list(table["analysis"][:3]) == ["links"] * 3
    assert table["p_value"][3:].is_monotonic_increasing

    # Every significant result is there, once.
    counts = table.groupby(["analysis", "metric"]).size()
    for metric in EVERY_TEST["metrics"]:
        assert counts["bundles", metric] == results.bundles(metric=metric)["significant"].sum()
        p_value = results.parcel_test(metric=metric)["p_value"].values
        assert counts["parcels", metric] == np.triu(p_value <= 0.05).sum()
    clusters = results.seed_test().query("p_value <= 0.05")
    assert counts["seeds", "coherence"] == clusters["cluster"].nunique()
    assert clusters["amplitude_share"].notna().all()

    code, printed = cli("run", tmp_path / "study.toml", "--workers", 0)
    assert code == 0 and f"Findings ({len(table)};" in printed
    assert "cingulate" in printed.partition("Limit: coupling is not computed")[2]
    assert cli("export", results.path, "--format", "tsv", "--to", tmp_path / "to")[0] == 0
    assert pd.read_csv(tmp_path / "to/findings.tsv", sep="\t")["where"].equals(table["where"])
    cli("export", results.path, "--format", "tsv", "--metric", "wpli", "--to", tmp_path / "some")
    assert set(pd.read_csv(tmp_path / "some/findings.tsv", sep="\t")["metric"]) == {"wpli"}


@pytest.mark.parametrize("second", [{"coherency": LAGGED, "power": 1}, {}], ids=["power", "link"])
def test_between_groups(second, tmp_path):
    def trials_of(rng, index):
        spectra = sources(rng, **(second if index % 2 else {"coherency": LAGGED}))
        return {"a": np.exp(0.1 * rng.normal()) * recorded(rng, spectra)}

    write_group(tmp_path, 16, trials_of)
    results = run(tmp_path, GROUPS, connectivity={"metrics": ["imaginary_coherence"]})
    first = results.findings().query("analysis == 'bundles'").iloc[0]
    assert first["direction"] == "x > y"
    assert first["amplitude_share"] > 0.7 if second else first["amplitude_share"] < 0.3


def test_a_flow_that_is_lost_keeps_its_direction(tmp_path):
    paired(tmp_path, {}, {"coherency": 0.9 * np.exp(-2j * np.pi * np.arange(51) * 0.03)})
    settings = {"metrics": ["psi"], "parcel_metrics": ["psi"], "seeds": EVERY_TEST["seeds"]}
    results = run(tmp_path, connectivity=settings)
    first, pairs = results.bundles().iloc[0], results.bundle_pairs().query("bundle == 0")
    x = results.sources["position"].values[:, 0]
    assert first["significant"] and first["mass"] < 0 and first["effect_size"] < 0
    assert first["x_a"] < 0 < first["x_b"]
    assert x[pairs["source_from"]].mean() < 0 < x[pairs["source_to"]].mean()
    without, with_flow = results.bundle_means().sel(bundle=0).mean("subject").values
    assert with_flow > 5 * abs(without)
    clearest = results.findings().query("metric == 'psi'").groupby("analysis").head(1)
    assert set(clearest["analysis"]) == OF_COUPLING and set(clearest["direction"]) == {"a < b"}
    assert clearest["where"].str.contains("(?:-lh|the seed left) to [a-z]+-rh").all()
    arrows = hpcconn.figures.connectogram(results, n_links=1).axes[0].texts
    [arrow] = [each for each in arrows if getattr(each, "arrow_patch", None)]
    assert arrow.xy[0] > 0  # its head is in the right hemisphere


def test_a_study_without_findings_has_the_columns(resumed):
    table = hpcconn.run(write_study(resumed, statistics={"contrasts": {}}), workers=0).findings()
    named = "analysis contrast metric band window where direction p_value cautions"
    assert table.empty and list(table)[:9] == named.split()


SHARE = st.floats(0.05, 0.95)


@given(SHARE, SHARE, st.floats(1.1, 10), st.floats(1, 10), st.booleans())
def test_the_share_is_a_bound(coupling, part, first, second, is_background):
    """Sources of unchanged `coupling` make up `part` of each end, and get stronger against it."""
    gains = np.array([first, second])
    ours, rest = (
        (part + 0 * gains, (1 - part) / gains) if is_background else (part * gains, 1 - part)
    )
    higher = coupling * np.sqrt(np.prod(ours / (ours + rest), keepdims=True))
    share = amplitude_share(higher, np.array([coupling * part]), (ours + rest)[:, None]).item()
    assert share > 1 - 1e-9
    assert amplitude_share(higher, np.array([coupling * part]), np.ones((2, 1))) == pytest.approx(0)


def test_neither_filter_passes_the_other_source():
    rng = np.random.default_rng(0)
    fields = rng.normal(size=(3, 2, 20))
    true = np.array([[0.6, 0.8] @ fields[0], [1, 0] @ fields[2]])
    true /= np.linalg.norm(true, axis=1, keepdims=True)
    csds = true.T @ np.array([[[4, 2], [2, 3]], [[9, 1], [1, 1]]]) @ true + 1e-3 * np.eye(20)
    powers = PairPowers(fields, csds.mean(axis=0), csds)
    np.testing.assert_allclose(powers.at_ends(np.c_[[0, 2]])[..., 0], [[4, 3], [9, 1]], rtol=0.01)
    assert powers.alone()[0, 0] < 3


def test_the_sides_of_each_design():
    values = np.array([[1.0, 4], [2, 6], [3, 5], [6, 9]])[..., None]

    def means(weights, predictor=None, **fields):
        model = plain_model(4, weights, predictor).model_copy(update=fields)
        chosen = values[:, : len(weights)]
        return np.sum(model.sides(chosen) * chosen, axis=(1, 2, 3))

    np.testing.assert_allclose(means({"a": 1, "b": -1}), [6, 3])
    np.testing.assert_allclose(means({"a": 0.5, "b": 0.5}, is_f_test=True), [6, 3])
    np.testing.assert_allclose(means({"a": 1}, (1, 1, 1, 0)), [6, 2])
    np.testing.assert_allclose(means({"a": 1}, (0, 1, 2, 3)), [5.25, 1.25])


@pytest.mark.long
@pytest.mark.parametrize("is_eeg", [False, True])
def test_a_part_of_the_calibration(is_eeg, tmp_path):
    for name in ("Coupling rises at a lag", "Both sources get stronger"):
        kind = amplitudes.KINDS[name]
        clearest = amplitudes.shares_in_group(tmp_path, 103, kind, is_eeg)[0][0]
        assert clearest < 0.3 if kind.is_coupling else clearest > 0.7
