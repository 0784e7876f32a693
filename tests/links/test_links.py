"""Planted links come back from their bundles: no more, no fewer, and in their places."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hpcconn
from hpcconn.analyses.connectivity.links import plan
from hpcconn.analyses.connectivity.links.removal import without_links
from hpcconn.pipeline.sources.altered import CrossSpectra
from tests.findings import support as findings
from tests.links import groups
from tests.support import SMALL, write_study

FEW_HEADS = replace(groups.MEG, n_heads=2, samples=300)


@pytest.fixture(scope="module")
def heads(tmp_path_factory):
    return tmp_path_factory.mktemp("heads")


def simulated(heads, name, seed):
    return groups.simulate(heads, seed, replace(groups.KINDS[name], setup=FEW_HEADS))


@given(st.integers(0, 1000))
def test_taking_a_link_out_leaves_its_ends_uncoupled_at_their_power(seed):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    first, second = axes[:, :2], axes[:, 2:4]
    a, b, cross = first @ rng.normal(size=2), second @ rng.normal(size=2), 0.8 * np.exp(1j * seed)
    uncoupled = np.outer(a, a) + np.outer(b, b) + 0.1 * np.eye(12)
    coupled = uncoupled + cross * np.outer(a, b) + np.conj(cross) * np.outer(b, a)
    spectra = CrossSpectra(coupled, np.array([coupled, coupled.conj()]), coupled.real)
    cleaned = without_links(spectra, [[first, second]], 12)
    for matrix in cleaned.csd, *cleaned.bins, cleaned.covariance:
        assert_allclose(matrix, uncoupled, atol=1e-9)


def test_a_run_finds_the_planted_link_and_leads_with_it(finished):
    [link] = finished.links().to_dict("records")
    ends = finished.sources.isel(source=[link["source_a"], link["source_b"]])
    assert_allclose(ends["position"], SMALL.planted()[1], atol=1e-6)
    assert [link["parcel_a"], link["parcel_b"]] == list(ends["parcel"].values)
    assert_allclose([link[f"{axis}_b"] for axis in "xyz"], ends["mni"][1])
    assert 5 < link["radius_a"] < 30
    assert (link["sign"], link["p_value"]) == (1, finished.bundles()["p_value"][link["bundle"]])
    first = finished.findings().iloc[0]
    assert (first["analysis"], first["direction"]) == ("links", "coupled > uncoupled")


def test_the_figure_and_the_export_have_the_link(finished, cli, tmp_path):
    link = finished.links().iloc[0]
    from_above = hpcconn.figures.link_map(finished).axes[2]
    centres = [circle.center for circle in from_above.patches]
    assert_allclose(centres, 1000 * SMALL.planted()[1][:, :2], atol=1e-3)
    assert [circle.radius for circle in from_above.patches] == [link["radius_a"], link["radius_b"]]
    assert cli("export", finished.path, "--format", "tsv", "--to", tmp_path, "--group-only")[0] == 0
    [table] = tmp_path.glob("links_*")
    assert pd.read_csv(table, sep="\t")["source_b"].tolist() == [link["source_b"]]


@pytest.mark.parametrize(
    "changes",
    [
        {"connectivity": {"inverse": "lcmv"}},
        {"connectivity": {"common_filter": True, "by_frequency": True, "keep_values": False}},
        {"statistics": {"threshold": [4, 6], "contrasts": {"fall": ["uncoupled", "coupled"]}}},
        {"statistics": {"contrasts": {"any": {"any_of": ["uncoupled", "coupled"]}}}},
    ],
    ids=["lcmv", "by frequency", "a fall at two thresholds", "F"],
)
def test_other_settings_give_the_same_link(resumed, finished, changes):
    changes["statistics"] = changes.get("statistics", {}) | {"spread_share": False}
    results = hpcconn.run(write_study(resumed, **changes), workers=0)
    links, ends = results.links(), ["source_a", "source_b"]
    assert links[ends].equals(finished.links()[ends])
    assert links["sign"].tolist() == [-1 if "fall" in results.contrasts else 1]


def test_two_links_in_one_bundle_are_told_apart(heads):
    found = groups.resolve(*simulated(heads, "Two side by side", 6))
    assert (found.n_bundles, len(found.ends), found.is_exact) == (1, 2, True)
    assert (found.nearest_errors < found.radius).all()


def test_the_third_side_of_two_links_is_their_ghost(heads, monkeypatch):
    arguments, planted = simulated(heads, "Two that share an end", 2)
    found = groups.resolve(arguments, planted)
    assert (found.n_bundles, found.n_ghosts, found.is_exact) == (3, 1, True)
    # Where memory is short, each bundle is searched by its strongest pairs.
    n_pairs = np.sum(arguments[0]["p_value"][arguments[0]["bundle"]] <= 0.05)
    monkeypatch.setattr(plan, "_MOST_VALUES", 2 * FEW_HEADS.n_subjects * int(0.7 * n_pairs))
    assert groups.resolve(arguments, planted).is_exact


def test_a_link_between_groups_is_found(tmp_path):
    def trials_of(rng, index):
        return {"rest": findings.recorded(rng, findings.sources(rng, 0.8j * (index % 2)))}

    findings.write_group(tmp_path, 14, trials_of)
    results = findings.run(tmp_path, findings.GROUPS, statistics={"spread_share": False})
    [link] = results.links().to_dict("records")
    assert [link["parcel_a"], link["parcel_b"]] == findings.planted_parcels(results)
    assert link["sign"] == -1


def test_a_change_everywhere_is_called_diffuse(tmp_path):
    def trials_of(rng, _):
        together = findings.sources(rng, power=1)
        lags = np.exp(2j * np.pi * rng.random((findings.N_SOURCES, 1)))
        together = 0.45 * together + 0.9 * lags * together[:, :1]
        apart = findings.sources(rng, power=1)
        return {"a": findings.recorded(rng, together), "b": findings.recorded(rng, apart)}

    findings.write_group(tmp_path, 10, trials_of)
    connectivity = {"metrics": ["imaginary_coherence"], "inverse": "mne"}
    results = findings.run(tmp_path, connectivity=connectivity)
    assert results.links().empty
    assert results.links().attrs["diffuse"]
    rows = results.findings().query("analysis in ('links', 'bundles')")
    assert set(rows["analysis"]) == {"bundles"}
    assert rows["cautions"].str.contains("The change is diffuse").all()
