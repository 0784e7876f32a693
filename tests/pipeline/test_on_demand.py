"""Without kept values, every result equals that with them."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hpcconn
from hpcconn.numerics.pairs import PairGrid
from hpcconn.pipeline.anatomy import grid
from tests.support import SMALL, computed_last, digests, link_inputs, write_study

METRICS = ["coherence", "imaginary_coherence", "residual_coherence", "psi", "wpli"]
CONTRASTS = {
    "paired": ["coupled", "uncoupled"],
    "groups": {"conditions": "coupled", "column": "group", "groups": ["a", "b"]},
}


def study(folder, keep_values):
    connectivity = {"metrics": METRICS, "keep_values": keep_values, "parcel_metrics": ["coherence"]}
    connectivity["seeds"] = {"left": {"position": SMALL.planted()[1][0].tolist()}}
    return write_study(
        folder,
        study={"participants": "participants.tsv"},
        connectivity=connectivity | {"seed_metrics": ["coherence", "psi"]},
        statistics={"contrasts": CONTRASTS, "threshold": [5, 8], "pilot": True},
    )


@pytest.fixture(scope="module")
def both(group, finished, tmp_path_factory):
    """Results with values, and without."""
    link_inputs(group, folder := tmp_path_factory.mktemp("on_demand"))
    shutil.copytree(finished.path, folder / "results")
    table = pd.DataFrame({"participant_id": SMALL.subjects, "group": list("abbabb")})
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    shutil.copytree(hpcconn.run(study(folder, True), workers=0).path, folder / "kept")
    return hpcconn.open_results(folder / "kept"), hpcconn.run(study(folder, False), workers=0)


@given(st.integers(0, 10**6), st.integers(1, 25), st.floats(0, 1))
def test_tiles_hold_each_pair_once(seed, side, min_distance):
    pairs = PairGrid.build(np.random.default_rng(seed).random((23, 3)), min_distance)
    spans = [range(start, min(start + side, 23)) for start in range(0, 23, side)]
    tiles = [pairs.tile(rows, columns) for i, rows in enumerate(spans) for columns in spans[i:]]
    index, ends = (np.concatenate(each, axis=-1) for each in zip(*tiles, strict=True))
    np.testing.assert_array_equal(np.sort(index), np.arange(pairs.n_pairs))
    np.testing.assert_array_equal(ends, pairs.pairs(0, pairs.n_pairs)[:, index])


def test_no_value_is_stored_and_each_tile_is_computed_once(both):
    stages = both[1].provenance()["tasks"]["stage"].value_counts()
    assert not {"connectivity", "hits", "totals"} & set(stages.index)
    assert stages["tiles"] == 4 * 3  # four families, on two blocks of sources


@pytest.mark.parametrize("metric", METRICS)
def test_results_are_equal(metric, both):
    def close(read, **tolerance):
        kept, computed = map(read, both)
        if isinstance(kept, pd.DataFrame):
            pd.testing.assert_frame_equal(kept, computed, rtol=1e-3, atol=1e-5)
        else:
            xr.testing.assert_allclose(kept, computed, **{"rtol": 1e-5, "atol": 1e-6} | tolerance)

    close(lambda r: r.connectivity(metric).compute())
    close(lambda r: r.parcel_connectivity(metric))
    close(lambda r: r.degree(condition="coupled", metric=metric))
    for contrast in CONTRASTS:
        assert len(both[0].bundles(contrast, metric=metric))
        for name in ("bundles", "bundle_pairs", "bundle_means", "parcels"):
            close(lambda r, n=name, c=contrast: getattr(r, n)(c, metric=metric))
        close(lambda r, c=contrast: xr.DataArray(r.null(c, metric=metric)), rtol=1e-3)


def test_what_reads_the_filters_is_equal(both):
    for read in (
        lambda r: r.seed_map(),
        lambda r: r.seed_map(metric="psi"),
        hpcconn.Results.parcel_coupling,
    ):
        xr.testing.assert_equal(*map(read, both))
    kept, computed = (each.bundles("groups").attrs["cautions"] for each in both)
    assert kept == computed


def test_exports_are_equal(both, cli, tmp_path):
    import nibabel

    for name, results in zip("ab", both, strict=True):
        options = "--format", "cifti", "--metric", "coherence", "--to", tmp_path / name
        code, printed = cli("export", results.path, *options)
        assert code == 0, printed
    dense = [sorted((tmp_path / name).rglob("*.dconn.nii"))[0] for name in "ab"]
    np.testing.assert_allclose(*(nibabel.load(each).get_fdata() for each in dense), atol=1e-6)


@pytest.mark.long
def test_a_preview_is_equal_and_tests_nothing(resumed, cli):
    def previewed(keep_values):
        printed = cli("preview", write_study(resumed, connectivity={"keep_values": keep_values}))[1]
        return [line for line in printed.splitlines() if line.startswith("coupling")]

    assert previewed(True) == previewed(False) != []
    assert "tiles" not in set(
        hpcconn.open_results(resumed / "results").provenance()["tasks"]["stage"]
    )


def test_a_lost_tile_or_filter_costs_only_itself(resumed):
    path = write_study(resumed, connectivity={"keep_values": False})
    tasks = hpcconn.run(path, workers=0).provenance()["tasks"]
    before = digests(resumed / "results")
    for stage in ("tiles", "filters"):
        (
            resumed / "results/data.zarr" / tasks.query(f"stage == {stage!r}")["file"].iloc[1]
        ).unlink()
    with pytest.raises(hpcconn.IncompleteResults):
        hpcconn.open_results(resumed / "results").connectivity().compute()
    assert sorted(computed_last(hpcconn.run(path, workers=0))["stage"]) == ["filters", "tiles"]
    assert digests(resumed / "results") == before


def test_many_subjects_get_smaller_tiles(folder):
    from hpcconn.config.loading import load_study

    one = load_study(write_study(folder, connectivity={"keep_values": False, "chunk_pairs": None}))
    many = one.model_copy(update={"study": one.study.model_copy(update={"subjects": ("s",) * 650})})
    assert (grid.tile_side(one), grid.tile_side(many)) == (1024, 384)


def test_check_suggests_it_when_the_disk_is_short(folder, cli, monkeypatch):
    usage = shutil.disk_usage(folder)
    assert "keep_values" not in cli("check", write_study(folder))[1]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=2.5e9))

    def check(keep_values):
        connectivity = {"keep_values": keep_values, "chunk_pairs": None}
        return cli(
            "check", write_study(folder, anatomy={"spacing": "ico5"}, connectivity=connectivity)
        )

    code, printed = check(True)
    assert code and "keep_values = false" in printed
    assert check(False)[0] == 0
