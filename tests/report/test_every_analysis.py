"""The report and each format, on one study that has every analysis."""

import shutil
import subprocess

import nibabel
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hpcconn
from hpcconn.export.formats import FORMATS
from hpcconn.report import writing
from tests.report.support import MARKUP, Report
from tests.simulated.resting import RestingSimulation
from tests.support import write_study

EVERYTHING = RestingSimulation(
    n_subjects=2,
    duration=90.0,
    on=((20, 60),),
    bad=(70, 72),
    sections={
        "anatomy": {"skull_spacing": "ico2"},
        "spectra": {"method": "fourier", "bands": {MARKUP: [16, 24], "low": [8, 12]}},
        "connectivity": {
            "parcel_metrics": ["psi"],
            "seeds": {MARKUP: {"parcel": "part10-lh"}},
        },
        "networks": {"n_networks": 3, "repeats": 2},
        "partial_coherence": {"bands": {"alpha": [8, 12]}, "penalties": [0.1, 0.4]},
    },
)


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writing, "_DRAWN_SUBJECTS", 1)
        return hpcconn.run(EVERYTHING.write(tmp_path_factory.mktemp("everything")), workers=0)


def test_the_report_has_every_section(everything):
    report = Report(everything.path)
    assert "could not be drawn" not in report.text and ("b", {}) not in report.tags
    assert {
        "connectogram",
        "seed_map",
        "parcel_coupling",
        "network_maps",
        "partial_coherence_circle",
        "subject_quality",
    } <= set(report.figures)


@pytest.fixture
def export(everything, cli, tmp_path):
    def call(format_name, *options):
        code, printed = cli(
            "export", everything.path, "--format", format_name, "--to", tmp_path, *options
        )
        assert code == 0, printed
        return tmp_path

    return call


def test_one_band_of_several_is_the_right_one(everything, export):
    folder, at = export("tsv"), {"condition": everything.conditions[0], "band": "low"}
    (seed,) = folder.glob("seed_s02_*_low.tsv")
    assert_allclose(pd.read_csv(seed, sep="\t")["value"], everything.seed_map().sel(at)[1], 1e-6)
    (coupling,) = folder.glob("parcel-coupling-mean_*_low.tsv")
    expected = everything.parcel_coupling().sel(at).mean("subject")
    assert_allclose(pd.read_csv(coupling, sep="\t", index_col=0), expected, 1e-6)
    assert (folder / "quality.tsv").exists() and list(folder.glob("network-map_*"))


@pytest.mark.parametrize(("format_name", "suffix"), [("mne-connectivity", "nc"), ("conpy", "h5")])
def test_a_band_that_only_partial_coherence_has(format_name, suffix, everything, export):
    from mne_connectivity import read_connectivity

    folder = export(format_name, "--band", "alpha", "--subject", "s02")
    (path,) = folder.glob(f"partial-coherence_s02_*_alpha.{suffix}")
    expected = everything.partial_coherence()["lasso"].values[1, 0, 0]
    if suffix == "nc":
        assert_allclose(read_connectivity(path).get_data()[..., 0], expected)
    else:
        found = hpcconn.read_conpy(path)
        assert_allclose(found.values[0], expected[*found.pairs])


def test_every_cifti_file_opens(export):
    paths = list(export("cifti", "--group-only").glob("*.nii"))
    empty = [path.name for path in paths if np.isnan(nibabel.load(path).get_fdata()).all()]
    assert all("unrelated" in name for name in empty)  # that network has no windows
    kinds = {path.name.split("_")[0]: path for path in paths}
    assert {"network-map", "node-correlation", "seed-mean", "mean-partial-coherence"} <= set(kinds)
    for path in kinds.values() if shutil.which("wb_command") else ():
        subprocess.run(["wb_command", "-file-information", path], check=True, capture_output=True)


def test_a_volume_grid_is_drawn_and_exported_or_refused(resumed, cli):
    results = hpcconn.run(write_study(resumed, anatomy={"volume_spacing": 0.02}), workers=0)
    hpcconn.figures.glass_brain(results, bundles=[0]).savefig(resumed / "glass.png")
    assert len(hpcconn.figures.power_test_map(results).axes[0].images) == 3
    for name in FORMATS:
        options = "--format", name, "--to", resumed / name
        options += ("--group-only",) if name != "csv" else ("--subject", "s01")
        code, printed = cli("export", results.path, *options)
        refused = name in ("stc", "conpy", "cifti")
        assert (code, "--format nifti" in printed) == (2 * refused, refused), printed
