"""Planted links, found or rightly missed by each metric through a whole run."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpcconn
from tests.metrics.support import GRID_METRICS, LINKS
from tests.support import write_study

BLIND_TO_ZERO_LAG = ["imaginary_coherence", "mim", "psi", "wpli", "envelope_correlation"]


def significant(results, contrast, metric, window=None):
    return results.bundle_pairs(contrast, metric=metric, window=window).query("p_value <= 0.05")


def planted(pairs, ends):
    return pairs[(pairs["source_a"] == ends[0]) & (pairs["source_b"] == ends[1])]


def at_pair(values, ends):
    return values[..., ((values.source_a == ends[0]) & (values.source_b == ends[1])).values]


@pytest.mark.parametrize("metric", GRID_METRICS)
def test_every_metric_finds_a_lagged_link(links, ends, metric):
    assert len(planted(significant(links, "lagged", metric), ends)) == 1


@pytest.mark.parametrize("metric", GRID_METRICS)
def test_the_bundles_of_every_metric_of_phases_come_down_to_that_link(links, ends, metric):
    if metric == "envelope_correlation":
        with pytest.raises(hpcconn.InputError, match="has no links"):
            links.links("lagged", metric=metric)
        return
    found = links.links("lagged", metric=metric)[["source_a", "source_b"]].to_numpy().tolist()
    assert found == [list(ends[::-1] if metric == "psi" else ends)]


@pytest.mark.parametrize("metric", ["coherence", "plv"])
def test_a_link_without_lag_is_found(links, ends, metric):
    assert len(planted(significant(links, "zero", metric), ends)) == 1


@pytest.mark.parametrize("metric", BLIND_TO_ZERO_LAG)
def test_a_link_without_lag_is_not_found(links, metric):
    assert significant(links, "zero", metric).empty


def test_psi_keeps_its_direction_through_bundles_parcels_and_seeds(links, ends):
    left, right = links.sources["parcel"].values[ends]
    assert (at_pair(links.connectivity("psi").sel(condition="leftward"), ends) < 0).all()
    pair = planted(significant(links, "lagged", "psi"), ends).iloc[0]
    assert (pair["source_from"], pair["source_to"]) == (ends[1], ends[0])
    bundle = links.bundles("lagged", metric="psi").loc[pair["bundle"]]
    assert (bundle["parcel_a"][-2:], bundle["parcel_b"][-2:]) == ("rh", "lh")
    table = links.parcels("lagged", metric="psi", summary="sum")
    assert table.loc[right, left] == -table.loc[left, right] > 0
    assert (links.seed_map("left", "psi").sel(condition="leftward", source=ends[1]) < 0).all()


@pytest.mark.parametrize("metric", ["psi", "granger"])
def test_parcel_signals_give_the_direction(links, ends, metric):
    left, right = links.sources["parcel"].values[ends]
    values = links.parcel_coupling(metric).sel(condition="leftward", band="beta")
    mean = values.mean("subject").to_pandas()
    assert mean.stack().idxmax() == (right, left)
    assert mean.loc[right, left] > 4 * mean.loc[left, right]
    assert (values.loc[:, right, left] > values.loc[:, left, right]).all()
    assert links.parcel_coupling_test("lagged", metric=metric)["p_value"].loc[right, left] < 0.05
    # In a few subjects, a background source of the parcel is stronger.
    assert (links.parcel_sources().sel(parcel=[left, right]).median("subject") == ends).all()


@pytest.mark.parametrize("metric", GRID_METRICS)
def test_a_seed_map_is_a_row_of_the_whole_matrix_and_peaks_at_the_partner(links, ends, metric):
    whole, seeded = links.connectivity(metric)[0, 0, 0].compute(), links.seed_map("left", metric)
    for own, other, sign in ("source_a", "source_b", 1), ("source_b", "source_a", -1):
        row = whole[whole[own] == ends[0]]
        expected = row * (sign if metric == "psi" else 1)
        assert_allclose(seeded[0, 0, 0, row[other].values], expected, atol=2e-5)
    assert seeded[..., ends[0]].isnull().all()
    test = links.seed_test("lagged", metric=metric)
    assert abs(test.loc[ends[1], "t"]) > 5
    mean = seeded.mean("subject").sel(band="beta")
    assert abs(mean.sel(condition="leftward") - mean.sel(condition="apart")).idxmax() == ends[1]


def test_a_link_shows_in_its_own_window(links, linked, ends):
    shutil.copytree(links.path, linked / "results")
    study = write_study(
        linked,
        LINKS,
        spectra={"window": None, "windows": {"before": [-0.2, 0.25], "during": [0.5, 1.2]}},
        connectivity={"metrics": ["coherence"], "parcel_metrics": None, "seeds": None},
        statistics={"contrasts": {"lagged": ["leftward", "apart"]}},
    )
    results = hpcconn.run(study, workers=0)
    assert "window" not in links.connectivity().dims
    values = results.connectivity()
    assert values.dims == ("subject", "condition", "band", "window", "pair")
    assert_allclose(values.time, [0.025, 0.85])
    assert np.array_equal(values.sel(window="during"), links.connectivity("coherence"))
    assert len(planted(significant(results, "lagged", "coherence", "during"), ends)) == 1
    assert significant(results, "lagged", "coherence", "before").empty
