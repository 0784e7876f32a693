"""Each export opens in the tool that it is for, with equal values."""

import csv
import json
import os
import shutil
import signal
import subprocess
from types import SimpleNamespace

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from hpcconn.analyses.connectivity import pair_export
from hpcconn.export import cifti, conpy, netcdf, tsv
from hpcconn.store.published import LEDGER, FileNames
from hpcconn.userfiles.textfiles import read_rows
from tests.report.conftest import left_leads
from tests.report.support import FORMULA, MARKUP
from tests.support import SMALL

ONE = ("--subject", "s04", "--condition", MARKUP, "--window", "late")
AT = {"subject": "s04", "condition": MARKUP, "band": "beta", "window": "late"}
OWN, TEST = "s04_b-1-1_{}_beta_late", "1-1_{}_beta_late"
METRICS = ["coherence", "psi"]


@pytest.fixture
def export(awkward, cli, tmp_path):
    def call(format_name, *options):
        code, printed = cli(
            "export", awkward.path, "--format", format_name, "--to", tmp_path / "out", *options
        )
        assert code == 0, printed
        return tmp_path / "out"

    return call


def all_pairs(results, metric):
    found = results.connectivity(metric).sel(AT)
    return np.array([found["source_a"], found["source_b"]]), found.values


def dense(results, metric):
    (a, b), values = all_pairs(results, metric)
    matrix = np.full((results.sources.sizes["source"],) * 2, np.nan, np.float32)
    matrix[a, b], matrix[b, a] = values, values * (-1 if metric == "psi" else 1)
    kept = results.sources["kept"].values
    return matrix[np.ix_(kept, kept)]


def test_tsv(awkward, export):
    folder = export("tsv", "--window", "late")

    def read(name, **options):
        return pd.read_csv(folder / f"{name}.tsv", sep="\t", **options)

    bundles = awkward.bundles(window="late")
    columns = ["size", "mass", "p_value", "significant"]
    assert_allclose(
        read(f"bundles_{TEST.format('coherence')}")[columns].astype(float),
        bundles[columns].astype(float),
    )
    assert {"source_from", "source_to"} < set(read(f"bundle-pairs_{TEST.format('psi')}"))
    assert_allclose(read("sources")[["x", "y", "z"]], awkward.sources["position"])
    assert_allclose(read("power_s04_b-1-1_beta_late")["value"], awkward.power().sel(AT))
    mean = awkward.power_contrast(average=True).sel(band="beta", window="late")
    assert_allclose(read("mean-power-contrast_1-1_beta_late")["value"], mean)
    parcels = read(f"parcels_{OWN.format('psi')}", index_col="from")
    assert_allclose(parcels, awkward.parcel_connectivity("psi").sel(AT))


def test_names_stay_text_in_spreadsheets(export):
    folder, cells = export("tsv", "--group-only"), set()
    for path in folder.glob("*.tsv"):
        with open(path, newline="", encoding="utf-8") as file:
            cells.update(cell for row in csv.reader(file, delimiter="\t") for cell in row)
    assert {MARKUP, f"'{FORMULA}", "'@../$x^$"} <= cells
    assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))]
    assert {MARKUP, FORMULA} <= {row[0] for row in read_rows(folder / "trials.tsv")}


def test_stc_in_mne(awkward, export):
    folder = export("stc", *ONE)
    estimate = mne.read_source_estimate(folder / "power_s04_b-1-1_beta_late")
    assert_allclose(estimate.data[:, 0], awkward.power().sel(AT), rtol=1e-6)
    assert_array_equal(np.concatenate(estimate.vertices), awkward.sources["vertex"])
    degree = mne.read_source_estimate(folder / f"bundle-degree_{TEST.format('coherence')}")
    assert_array_equal(
        degree.data[:, 0], awkward.degree(window="late").where(awkward.sources["kept"])
    )


def test_mne_connectivity(awkward, export):
    from mne_connectivity import read_connectivity

    folder = export("mne-connectivity", *ONE)
    for metric in METRICS:
        parcels = read_connectivity(folder / f"parcels_{OWN.format(metric)}.nc")
        expected = awkward.parcel_connectivity(metric).sel(AT)
        assert_array_equal(parcels.get_data("dense")[..., 0], expected)
        assert list(parcels.names) == list(expected["parcel_a"].values)
        assert (parcels.method, list(parcels.freqs)) == (metric, [20])
        sources = read_connectivity(folder / f"connectivity_{OWN.format(metric)}.nc")
        pairs, values = all_pairs(awkward, metric)
        sign = -1 if metric == "psi" else 1
        assert_allclose(expected.values.T, sign * expected.values, atol=1e-7)
        assert_array_equal(sources.get_data("dense")[*pairs, 0], values)
        assert_array_equal(sources.get_data("dense")[*pairs[::-1], 0], sign * values)
        assert_array_equal(np.array(sources.indices)[:, : len(values)], pairs)
        found = read_connectivity(folder / f"significant-pairs_{TEST.format(metric)}.nc")
        expected = awkward.bundle_pairs(metric=metric, window="late").query("p_value <= 0.35")
        drawn, a, b = found.get_data("dense")[..., 0], expected["source_a"], expected["source_b"]
        assert_array_equal(drawn[a, b], expected["t"])
        assert_array_equal(drawn[b, a], sign * expected["t"])
        assert np.isfinite(drawn).sum() == 2 * len(expected)


def test_mne_connectivity_draws_an_export_and_agrees_on_direction(awkward, export):
    from matplotlib.figure import Figure
    from mne_connectivity import phase_slope_index, read_connectivity
    from mne_connectivity.viz import plot_connectivity_circle

    folder = export("mne-connectivity", *ONE)
    found = read_connectivity(folder / f"significant-pairs_{TEST.format('coherence')}.nc")
    matrix, axes = np.nan_to_num(found.get_data("dense")[..., 0]), Figure().add_subplot(polar=True)
    n_pairs = len(awkward.bundle_pairs(window="late").query("p_value <= 0.35"))
    options = {"ax": axes, "show": False, "colorbar": False, "interactive": False}
    plot_connectivity_circle(matrix, found.names, n_lines=n_pairs, **options)
    assert len(axes.patches) - found.n_nodes == n_pairs > 0

    # That library's own matrix of the planted signals, beside ours at the nearest sources
    signals = left_leads(np.random.default_rng(0), "coupled", 20, np.arange(100))
    theirs = phase_slope_index(signals, ([1], [0]), sfreq=100, mode="fourier", fmin=12, fmax=28)
    offsets = awkward.sources["position"].values[:, None] - SMALL.planted()[1]
    left, right = np.linalg.norm(offsets, axis=2).argmin(axis=0)
    ours = read_connectivity(folder / f"connectivity_{OWN.format('psi')}.nc").get_data("dense")
    assert np.sign(ours[right, left, 0]) == np.sign(theirs.get_data("dense")[1, 0, 0]) == -1
    flows = awkward.bundle_pairs(metric="psi", window="late").query("p_value <= 0.35")
    t = read_connectivity(folder / f"significant-pairs_{TEST.format('psi')}.nc").get_data("dense")
    mass = awkward.bundles(metric="psi", window="late")["mass"][flows["bundle"]].to_numpy()
    assert (t[flows["source_from"], flows["source_to"], 0] * mass > 0).all()


def test_mne_connectivity_reads_a_single_significant_pair(finished, cli, tmp_path, monkeypatch):
    from mne_connectivity import read_connectivity

    one = np.array([[0], [5]]), np.array([7.0])
    monkeypatch.setattr(pair_export, "_significant", lambda *_: one)
    options = "--format", "mne-connectivity", "--to", tmp_path, "--group-only"
    assert cli("export", finished.path, *options)[0] == 0
    (path,) = tmp_path.glob("significant-pairs_*.nc")
    assert np.nansum(np.tril(read_connectivity(path).get_data("dense")[..., 0])) == 7


def test_mne_connectivity_says_what_is_too_large(finished, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "MOST_PAIRS", 30000)
    code, printed = cli(
        "export", finished.path, "--format", "mne-connectivity", "--to", tmp_path, "--group-only"
    )
    assert code == 0 and "all-to-all values were left out" in printed


def test_conpy_reads_its_files(awkward, export, monkeypatch):
    peer = pytest.importorskip("conpy", reason="ConPy is not on the Python path")
    monkeypatch.setattr(conpy, "STRETCH", 5000)
    folder, kept = export("conpy", *ONE), np.flatnonzero(awkward.sources["kept"])
    for metric in METRICS[::-1]:
        found = peer.read_connectivity(str(folder / f"connectivity_{OWN.format(metric)}.h5"))
        pairs, values = all_pairs(awkward, metric)
        assert_array_equal(found.data, values)
        assert_array_equal(kept[found.pairs], pairs)
    assert_array_equal(np.concatenate(found.vertices), awkward.sources["vertex"][kept])
    assert_allclose(found.make_stc().data[:, 0], np.nanmean(dense(awkward, "coherence"), 1), 1e-5)
    bundles = peer.read_connectivity(
        str(folder / f"significant-pairs_{TEST.format('coherence')}.h5")
    )
    summed = awkward.degree(window="late", summary="sum", normalize=True)[kept]
    assert_allclose(bundles.make_stc().data[:, 0], summed, 1e-5)
    labels = peer.read_connectivity(str(folder / f"parcels_{OWN.format('coherence')}.h5"))
    expected = awkward.parcel_connectivity().sel(AT)
    assert [label.name for label in labels.labels] == list(expected["parcel_a"].values)
    assert_array_equal(labels.data, expected.values[*labels.pairs])


def test_cifti_in_nibabel(awkward, export, monkeypatch):
    monkeypatch.setattr(cifti, "STRETCH", 3000)
    folder, sources = export("cifti", *ONE), awkward.sources
    for metric in METRICS:
        image = nibabel.load(folder / f"connectivity_{OWN.format(metric)}.dconn.nii")
        assert_array_equal(image.get_fdata(), dense(awkward, metric))
        parcels = nibabel.load(folder / f"parcels_{OWN.format(metric)}.pconn.nii")
        assert_allclose(parcels.get_fdata(), awkward.parcel_connectivity(metric).sel(AT), 1e-6)
    axis = image.header.get_axis(0)
    surfaces = [nibabel.load(folder / f"white.{side}.surf.gii").agg_data()[0] for side in "LR"]
    places = [
        surfaces["RIGHT" in name][vertex]
        for name, vertex in zip(axis.name, axis.vertex, strict=True)
    ]
    assert_allclose(places, 1000 * sources["position"][sources["kept"].values], atol=1e-4)
    power = nibabel.load(folder / "power_s04_b-1-1_beta_late.dscalar.nii")
    assert_allclose(power.get_fdata()[0], awkward.power().sel(AT), 1e-6)
    assert MARKUP in power.header.get_axis(0).name[0]


def test_a_group_mean_is_of_all_subjects(finished, cli, tmp_path):
    cli("export", finished.path, "--format", "cifti", "--to", tmp_path, "--group-only")
    assert not list(tmp_path.glob("*s01*"))
    matrix = nibabel.load(
        tmp_path / "mean-connectivity_coupled_coherence_beta.dconn.nii"
    ).get_fdata()
    mean = finished.connectivity().sel(condition="coupled", band="beta").mean("subject")
    assert_allclose(matrix[np.triu(np.isfinite(matrix))], mean, 1e-5)


@pytest.mark.skipif(not shutil.which("wb_command"), reason="connectome-workbench is not installed")
def test_cifti_in_workbench(awkward, export):
    folder = export("cifti", *ONE)

    def workbench(*words):
        done = subprocess.run(["wb_command", *words], cwd=folder, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")

    def as_text(name):
        workbench("-cifti-convert", "-to-text", name, "values.txt")
        return np.loadtxt(folder / "values.txt").T  # its rows are nibabel's columns

    for metric in METRICS:
        name = OWN.format(metric)
        assert_allclose(as_text(f"connectivity_{name}.dconn.nii"), dense(awkward, metric), 1e-5)
        expected = awkward.parcel_connectivity(metric).sel(AT)
        assert_allclose(as_text(f"parcels_{name}.pconn.nii"), expected, 1e-5)
    power = "power_s04_b-1-1_beta_late.dscalar.nii"
    assert_allclose(as_text(power), awkward.power().sel(AT), 1e-5)
    surfaces = "-left-surface", "white.L.surf.gii", "-right-surface", "white.R.surf.gii"
    workbench("-cifti-smoothing", power, "20", "20", "COLUMN", "smooth.dscalar.nii", *surfaces)


def test_only_its_own_files_are_overwritten(finished, cli, tmp_path):
    def export():
        return cli("export", finished.path, "--format", "tsv", "--to", tmp_path, "--group-only")

    (tmp_path / "trials.tsv").write_text("mine")
    code, printed = export()
    assert code == 2 and "trials.tsv was not written by hpcconn" in printed
    assert os.listdir(tmp_path) == ["trials.tsv"]
    (tmp_path / "trials.tsv").rename(tmp_path / "mine.tsv")
    assert export()[0] == export()[0] == 0
    (tmp_path / "sources.tsv").write_text("edited")
    assert export()[0] == 2 and (tmp_path / "sources.tsv").read_text() == "edited"


def test_files_of_other_results_are_pointed_out(finished, export, cli):
    folder = export("tsv", *ONE)
    entries = [json.loads(line) for line in (folder / LEDGER).read_text().splitlines()]
    assert ["power", "s04", MARKUP, "beta", "late"] in [entry["names"] for entry in entries]
    printed = cli("export", finished.path, "--format", "tsv", "--to", folder, "--group-only")[1]
    assert "were exported from other results" in printed


def test_a_signal_leaves_no_part_of_a_file(finished, cli, tmp_path, monkeypatch):
    def interrupted(path, frame):
        path.write_text("half")
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(tsv, "write_table", interrupted)
    assert cli("export", finished.path, "--format", "tsv", "--to", tmp_path)[0] == 75
    assert not os.listdir(tmp_path)


def test_bad_requests_are_refused_before_writing(finished, cli, tmp_path, monkeypatch):
    def refusal(*options, to=tmp_path / "out"):
        code, printed = cli("export", finished.path, "--format", "cifti", "--to", to, *options)
        assert code == 2 and not (tmp_path / "out").exists()
        return printed

    assert "Did you mean 'beta'" in refusal("--band", "Beta")
    assert "--group-only" in refusal("--group-only", "--subject", "s01")
    assert "is not a folder" in refusal(to=finished.path / "journal.log" / "out")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1e5))
    assert "GB free" in refusal()


@given(
    st.sets(st.text("aA_-./ é1$\n\\被", min_size=1, max_size=4) | st.text(min_size=1), max_size=12)
)
def test_file_names_are_safe_and_distinct(names):
    names |= {"x" * 300, "x" * 301}
    safe = FileNames([names])
    stems = [safe.stem(["kind", a, b]) for a in names for b in names]
    assert len({stem.lower() for stem in stems}) == len(stems)
    assert all(
        len(s) < 90 and s.isascii() and s.translate(dict.fromkeys(b"_-.")).isalnum() for s in stems
    )


def test_plain_names_stay_readable():
    assert (
        FileNames([]).stem(["a", "left_hand", "", "Zoë", "-0.1 to 0.1 s"])
        == "a_left-hand_Zoe_minus0.1-to-0.1-s"
    )
