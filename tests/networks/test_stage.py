import shutil
import signal
import subprocess
import time
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest

import hpcconn
from hpcconn.analyses.networks.outputs import BAND_WEIGHTS
from hpcconn.errors import InputError
from hpcconn.recordings import stretches
from hpcconn.recordings.trials import read_epochs
from hpcconn.results.reader import reader
from tests.simulated.resting import RestingSimulation, map_recovery, window_recovery
from tests.support import HPCCONN, computed_last, digests, link_inputs, write_study

RESTING = RestingSimulation(
    n_subjects=3,
    sections={
        "anatomy": {"skull_spacing": "ico2"},
        "networks": {"n_networks": 8, "repeats": 4},
        "report": {"enabled": False},
    },
)


@pytest.fixture(scope="module")
def rest(tmp_path_factory):
    return hpcconn.run(RESTING.write(tmp_path_factory.mktemp("rest")), workers=0)


@pytest.fixture
def study(rest, tmp_path):
    """Writes a changed study file on the same inputs, by default beside the finished results."""
    link_inputs(rest.path.parent, tmp_path)
    shutil.copy(rest.path.parent / "nodes.tsv", tmp_path)

    def write(resume=True, **changes):
        if resume:
            shutil.copytree(rest.path, tmp_path / "results")
        return write_study(tmp_path, RESTING, **changes)

    return write


def test_three_planted_networks_are_recovered(rest):
    found = map_recovery(RESTING, rest.path.parent, rest)
    assert len({network for network, _ in found.values()}) == 3
    assert min(correlation for _, correlation in found.values()) > 0.8
    assert rest.networks()["stability"][[network for network, _ in found.values()]].min() > 0.95
    assert rest.network_time_courses("s02").shape == (len(rest.band_power("s02")), 8)


def test_planted_windows_are_found_and_unrelated_nodes_have_few(rest):
    table = rest.network_windows()
    covered, inside = window_recovery(RESTING, table[table["network"] == "transient"])
    assert covered > 0.85 and inside > 0.9
    mean = rest.network_correlations(average=True)
    assert mean["share"].sel(network="unrelated") < 0.02
    assert mean["share"].sel(network="transient") > 10 * mean["chance_share"].max()
    between = mean["network_correlation"].sel(network="transient")
    assert between.sel(other="transient") > 0.6 > 0.2 > abs(between.sel(other="unrelated"))

    places = [position for network, _, position in RESTING.nodes() if network == "transient"]
    distances = np.linalg.norm(rest.sources["position"].values[:, None] - places, axis=2)
    seed_map = mean["seed_maps"][0].values
    assert seed_map[distances.argmin(axis=0)].min() > 0.6
    assert np.nanmedian(seed_map[distances.min(axis=1) > 0.04]) < 0.2


def test_the_bad_segment_is_left_out(rest):
    power, table = rest.band_power("s01"), rest.network_windows()
    start, stop = RESTING.bad
    assert not power["time"].sel(time=slice(start - 1.5, stop + 1.5)).size
    assert len(power) > RESTING.duration - (stop - start) - 10
    assert (power.mean("source") / power.mean()).max() < 2
    assert not ((table["start"] < stop) & (table["stop"] > start)).any()


@pytest.mark.long
def test_minimum_norm_of_components_recovers_them_too(study):
    results = hpcconn.run(study(networks={"inverse": "mne", "nodes": None}), workers=0)
    found = map_recovery(RESTING, results.path.parent, results)
    assert min(correlation for _, correlation in found.values()) > 0.8
    assert len(set(reader(results).read(BAND_WEIGHTS, "s01", "beta")["reg"])) > 10


def test_parcels_with_leakage_correction(study):
    changes = {"level": "parcels", "n_networks": 4}
    plain = hpcconn.run(study(networks=changes), workers=0).band_power_correlation(average=True)
    results = hpcconn.run(study(False, networks=changes | {"leakage_correction": True}), workers=0)
    corrected = results.band_power_correlation(average=True)
    assert corrected.mean() < 0.6 * plain.mean()
    ends = [position for network, _, position in RESTING.nodes() if network == "motor"]
    nearest = np.linalg.norm(results.sources["position"].values[:, None] - ends, axis=2).argmin(0)
    left, right = results.sources["parcel"].values[nearest]
    assert corrected.loc[left, right] > 0.5
    assert results.networks()["maps"].dims == ("network", "parcel")


def test_a_new_node_table_reruns_only_the_windows(study):
    file = study()
    table = file.with_name("nodes.tsv")
    table.write_text(table.read_text().replace("unrelated", "control"))
    results = hpcconn.run(file, workers=0)
    assert set(computed_last(results)["stage"]) == {"network-windows"}
    assert results.network_correlations()["network"].values.tolist() == ["transient", "control"]


def test_a_volume_grid_with_no_window_at_all(study, cli):
    file = study(
        study={"subjects": ["s01"]},
        anatomy={"volume_spacing": 0.015},
        networks={"n_networks": 0, "windows": {"within": 0.999}},
        report={"enabled": True},
    )
    results = hpcconn.run(file, workers=0)
    assert results.network_windows().empty
    assert (results.network_correlations()["share"] == 0).all()
    assert "could not be drawn" not in (results.path / "report.html").read_text()
    assert cli("export", results.path, "--format", "tsv", "--to", file.with_name("tsv"))[0] == 0


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_bytes(study, rest):
    file = study(resume=False)
    power = file.with_name("results") / "data.zarr" / "band-power"
    with subprocess.Popen([*HPCCONN, "run", file, "--workers", "0"]) as process:
        while process.poll() is None and not any(power.glob("*.zip")):
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    results = hpcconn.run(file, workers=0)
    assert 0 < len(computed_last(results)) < len(results.provenance()["tasks"])
    assert digests(results.path) == digests(rest.path)


def test_report_and_cifti(study, cli):
    results = hpcconn.run(study(report={"enabled": True}), workers=0)
    page = (results.path / "report.html").read_text()
    assert "could not be drawn" not in page
    for name in ("network_maps", "network_windows", "network_seed_maps", "network_matrix"):
        assert f"hpcconn.figures.{name}(" in page
    assert "Larson-Prior" in page

    folder = results.path.with_name("cifti")
    assert (
        cli("export", results.path, "--format", "cifti", "--to", folder, "--band", "beta")[0] == 0
    )
    maps = [nibabel.load(f).get_fdata()[0] for f in sorted(folder.glob("network-map*.dscalar.nii"))]
    np.testing.assert_allclose(maps, results.networks()["maps"], rtol=1e-6)
    mean = results.network_correlations(average=True)
    image = nibabel.load(next(folder.glob("node-correlation*transient*.pconn.nii")))
    assert list(image.header.get_axis(0).name) == list(mean["node_a"].values)
    np.testing.assert_allclose(image.get_fdata(), mean["node_correlation"][0], rtol=1e-6)
    assert cli("export", results.path, "--format", "tsv", "--to", folder.with_name("tsv"))[0] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"networks": {"leakage_correction": True}}, 'level = "parcels"'),
        (
            {"networks": {"level": "parcels", "leakage_correction": True}, "input": {"rank": 60}},
            "64 parcels outnumber the data's rank, 60",
        ),
        ({"networks": {"bands": {"gamma": [30, 60]}}}, "Nyquist"),
        ({"networks": {"level": "parcels", "n_networks": 70}}, "above the number of parcels"),
        ({"networks": {"nodes": "absent.tsv"}}, "absent.tsv does not exist"),
        ({"networks": {"windows": {"length": 1.0}}}, "four times"),
        ({"epochs": {"length": None}}, "Set epochs.length"),
    ],
)
def test_check_names_the_mistake(study, cli, changes, message):
    code, printed = cli("check", study(resume=False, **changes))
    assert code == 2 and message in " ".join(printed.split())


def test_trials_that_do_not_join_are_refused(folder, cli):
    code, printed = cli("check", write_study(folder, networks={"bands": {"beta": [14, 30]}}))
    assert code == 0, printed  # these trials follow one another without a gap
    epochs = mne.read_epochs(folder / "meg/s01-epo.fif").crop(0, 0.9)
    (folder / "meg/s01-epo.fif").unlink()
    epochs.save(folder / "meg/s01-epo.fif")
    code, printed = cli("check", folder / "study.toml")
    assert code == 2 and "unbroken data" in printed


def test_the_example_passes_its_check(study, cli):
    folder = study(resume=False).parent
    for file in (Path(__file__).parents[2] / "examples").glob("resting*"):
        shutil.copy(file, folder)
    file = folder / "resting.toml"
    # The simulated recordings have no magnetometers, which Maxwell filtering needs.
    file.write_text(file.read_text().replace("[epochs]", 'steps = ["filter"]\n[epochs]'))
    code, printed = cli("check", file)
    assert code == 0 and "network-windows" in printed, printed


def test_results_without_the_section_say_so(finished):
    with pytest.raises(InputError, match=r"Add \[networks\]"):
        finished.networks()


@pytest.mark.parametrize("overlap", [0, 0.4])
def test_epochs_join_into_the_recording(tmp_path, overlap):
    # At this rate a second is no whole number of samples.
    ramp = np.arange(6000.0)[None]
    raw = mne.io.RawArray(ramp, mne.create_info(["a"], 300.3, "misc"))
    epochs = mne.make_fixed_length_epochs(raw, 1.0, overlap=overlap, preload=True).drop([8, 9, 10])
    epochs.save(tmp_path / "a-epo.fif")
    trials = read_epochs(tmp_path / "a-epo.fif")
    pieces = list(stretches.pieces(trials, np.arange(len(epochs)), ["a"], np.eye(1)))
    samples = np.concatenate([first + np.arange(len(values)) for first, values in pieces])
    np.testing.assert_allclose(np.concatenate([values for _, values in pieces])[:, 0], samples)
    assert np.sum(np.diff(samples) != 1) == 1
    assert len(stretches.stretch_lengths(trials, np.arange(len(epochs)))) == 2
