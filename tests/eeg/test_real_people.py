"""Findings that are known to be there, in public recordings as they are."""

import numpy as np
import pytest

import hpcconn
from hpcconn.commands.run import run_study
from hpcconn.report.cautions import cautions
from tests.eeg import real_artefacts, real_noise
from tests.eeg.support import example_study, write_study


@pytest.mark.long
def test_arithmetic_lowers_alpha_at_the_back(tmp_path, data):
    results = hpcconn.run(example_study(tmp_path, data, "eegmat"), workers=0)
    power = np.log(results.power().squeeze("band"))
    ratio = np.exp((power.sel(condition="sums") - power.sel(condition="rest")).mean("subject"))
    y = results.sources["position"].values[:, 1]
    assert ratio[y < -0.06].mean() < 0.75 and 0.9 < ratio[y > 0.02].mean() < 1.2
    found = results.power_test("arithmetic").query("p_value <= 0.05")
    assert len(found) > 50 and (found["t"] < 0).all() and y[found.index].max() < 0.02


def assert_trials_are_kept(results):
    kept = results.quality()["kept_fraction"]
    assert kept.min() >= 1 / 3 and kept.mean() >= 0.75


@pytest.mark.long
def test_closing_the_eyes_raises_alpha_power_and_coupling(tmp_path, data):
    results = hpcconn.run(example_study(tmp_path, data, "eyes"), workers=0)
    assert_trials_are_kept(results)
    power = np.log(results.power().squeeze("band"))
    ratio = np.exp((power.sel(condition="closed") - power.sel(condition="open")).mean("subject"))
    assert ratio.max() > 3 and results.sources["position"].values[ratio.argmax("source"), 1] < -0.05
    lagged = abs(results.connectivity("imaginary_coherence")).mean("pair").squeeze("band").compute()
    assert (lagged.sel(condition="closed") > lagged.sel(condition="open")).sum() >= 14
    for metric in results.metrics:
        assert results.bundles("eyes", metric=metric)["significant"].any()
    findings = results.findings()
    assert set(findings["direction"]) == {"closed > open"}
    assert ((findings["cautions"] == "") == (findings["analysis"] == "power")).all()


@pytest.mark.long
def test_beta_power_falls_opposite_the_moving_hand(tmp_path, data):
    results = hpcconn.run(example_study(tmp_path, data, "fists"), workers=0)
    assert_trials_are_kept(results)
    clusters = results.power_clusters("hand").query("significant")  # of left over right
    assert len(clusters) and (np.sign(clusters["t"]) == -np.sign(clusters["x"])).all()
    power = np.log(results.power().squeeze("band"))
    change = power.sel(condition="left") - power.sel(condition="right")
    left, right = (
        change[:, results.sources["parcel"].isin([f"precentral-{side}", f"postcentral-{side}"])]
        for side in ("lh", "rh")
    )
    assert left.mean() > 0 > right.mean()
    assert (left.mean("source") > right.mean("source")).sum() >= 11


def test_the_hardest_real_people_keep_their_trials(tmp_path, data):
    """S059 has large slow waves, S079 strong alpha, and S002 and S003 bridges."""
    file = example_study(tmp_path, data, "eyes")
    chosen = '[study]\nsubjects = ["S002", "S003", "S059", "S079"]'
    text = file.read_text().replace("[statistics]", "[statistics]\npilot = true")
    file.write_text(text.replace("[study]", chosen))
    long_part = {"template", "evoked", "spectra", "skull-model", "head-model"}
    results = hpcconn.open_results(run_study(file, 0, hold=long_part).output)
    assert_trials_are_kept(results)
    assert not any("elsewhere" in caution for caution in cautions(results))
    bridged = results.decisions("S002").query("type == 'channel'")
    assert set(bridged["name"]) == {"Oz..", "Iz.."}  # the one bridge that MNE finds


def test_large_real_blinks_are_a_component_and_no_bad_electrodes(tmp_path, data):
    file = write_study(
        tmp_path,
        study={"subjects": ["S009"]},
        input={"raw": f"{data}/eegmmidb-group/{{subject}}R03.edf"},
        connectivity={"metrics": []},
    )
    results = hpcconn.run(file, workers=0)
    bad = results.decisions().query("status == 'bad'")
    assert not {"Fp1.", "Fpz.", "Fp2."} & set(bad["name"])
    assert bad.query("type == 'component'").iloc[0][["name", "cause"]].tolist() == ["0", "eye"]
    assert results.quality()["kept_fraction"].item() > 0.9


@pytest.mark.long
def test_added_blinks_and_repairs_raise_few_alarms(tmp_path, data):
    people = real_noise.people(data, real_noise.OPEN_EYES)
    results = real_artefacts.spoiled_study(tmp_path, data, 0, people)
    assert_trials_are_kept(results)
    p = [real_noise.smallest_p(results, name).values() for name in real_artefacts.CONTRASTS]
    assert np.sum(np.array([*map(list, p)]) <= 0.05) <= 2


@pytest.mark.long
@pytest.mark.parametrize("rest", [real_noise.EEGMAT, real_noise.OPEN_EYES])
def test_a_link_added_to_real_rest_is_found(tmp_path, data, rest):
    found = real_noise.added_link(tmp_path, data, real_noise.people(data, rest), rest=rest)
    for metric in real_noise.METRICS:
        mass, p, error = real_noise.link_found(*found, metric)
        assert mass > 0 and p <= 0.05 and error < 0.06
        assert found[0].bundles("link", metric=metric)["amplitude_share"][0] < 0.3


def test_some_splits_of_real_rest_raise_few_alarms(tmp_path, data):
    table = real_noise.least_p(tmp_path, data, [0, 1, 2], real_noise.people(data)[:8])
    p = table.drop(columns="split").to_numpy()
    assert np.sum(p <= 0.05) <= 3 and np.median(p) < 1
