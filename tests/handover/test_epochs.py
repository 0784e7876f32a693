"""`results.epochs` gives the trials that were analysed, or says what it lacks."""

import shutil

import mne
import numpy as np
import pandas as pd
import pytest

import hpcconn
from hpcconn.analyses.handover.epochs import event_names
from hpcconn.errors import Note
from hpcconn.recordings.trials import ALSO
from tests.eeg import support as eeg
from tests.handover.support import csd_of

pytestmark = [
    pytest.mark.filterwarnings("ignore:Epochs are not baseline corrected"),
    pytest.mark.filterwarnings("ignore::hpcconn.results.corrections.OutdatedResults"),
]


def assert_has_our_csd(results, subject, condition, equalized=False):
    epochs = results.epochs(subject, condition, equalized=equalized)
    ours = results.csd(subject, equalized=equalized).sel(condition=condition).squeeze()
    theirs = csd_of(results)(epochs.pick(list(ours["channel_a"].values))).get_data()
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=1e-6 * np.abs(theirs).max())


def test_the_trials_of_an_epochs_file(finished, group):
    original, epochs = mne.read_epochs(group / "meg/s02-epo.fif"), finished.epochs("s02")
    assert epochs.ch_names == original.ch_names
    np.testing.assert_array_equal(epochs.times, original.times)
    np.testing.assert_array_equal(epochs.events[:, 0], original.events[:, 0])
    for name in finished.conditions:
        np.testing.assert_array_equal(epochs[name].get_data(), original[name].get_data())
    drawn = finished.epochs("s02", "coupled", equalized=True)
    assert len(drawn) == len(finished.epochs("s02", equalized=True)["coupled"]) == 36
    np.testing.assert_array_equal(drawn.get_data(), original.get_data()[drawn.selection])


def test_the_studys_conditions_select_and_the_draw_is_that_of_connectivity(one_subject):
    conditions = {"coupled": ["uncoupled"], "both": ["coupled", "uncoupled"]}
    spectra = {"method": "fourier", "trials": 11}
    results = one_subject(study={"conditions": conditions}, spectra=spectra)
    epochs = results.epochs()
    assert (len(epochs["coupled"]), len(epochs["both"])) == (36, 76)
    for name in conditions:
        assert_has_our_csd(results, "s01", name)
        assert_has_our_csd(results, "s01", name, equalized=True)


@pytest.mark.filterwarnings("ignore:The inplace keyword in DataFrame")
def test_the_trials_of_an_eeg_epochs_file_come_with_their_metadata(tmp_path):
    original = mne.make_fixed_length_epochs(eeg.as_raw(eeg.voltages()), 2, preload=True)
    original.metadata = pd.DataFrame({"number": range(len(original))})
    original.save(tmp_path / "a-epo.fif", fmt="double")
    study = eeg.write_study(
        tmp_path,
        study={"conditions": {"late": {"where": "number >= 5"}}},
        input={"raw": None, "epochs": "{subject}-epo.fif"},
        epochs={"length": None},
        connectivity={"metrics": [], "parcel_metrics": ["wpli"]},
    )
    results = hpcconn.run(study, workers=0)
    epochs, expected = results.epochs("a", "late"), original[5:].set_eeg_reference()
    np.testing.assert_allclose(epochs.get_data(), expected.get_data(), atol=1e-12)
    for each in (epochs, results.parcel_signals()):
        assert list(each.metadata["number"]) == list(range(5, 15))
    with pytest.raises(hpcconn.InputError, match="no subject 0"):
        results.epochs(0)


def test_event_names():
    events = ["left", "left", f"a/b{ALSO}c", "left/slow"]
    members = {"left": np.array([0]), "x/y": np.array([0, 2])}
    assert event_names(events, members) == ["left/x/y", "(no condition)", "x/y/a/b/c", "slow"]
    with pytest.warns(Note, match="condition='x'"):
        event_names(events, {"x": np.array([0]), "x/y": np.array([1])})


def test_an_epochs_file_is_found_after_a_move_and_refused_once_changed(
    one_subject, folder, tmp_path_factory, monkeypatch
):
    results, elsewhere = one_subject(), tmp_path_factory.mktemp("elsewhere")
    expected = results.epochs().get_data()
    monkeypatch.chdir(tmp_path_factory.mktemp("empty"))
    moved = hpcconn.open_results(shutil.move(results.path, elsewhere / "results"))
    np.testing.assert_array_equal(moved.epochs().get_data(), expected)

    apart = tmp_path_factory.mktemp("apart")
    shutil.move(folder / "meg", apart / "meg")
    with pytest.raises(hpcconn.InputError, match=r"meg/s01-epo.fif \(input.epochs\).*not found"):
        moved.epochs()
    assert moved.forward()["nsource"]
    with monkeypatch.context() as patch:
        patch.chdir(apart)
        np.testing.assert_array_equal(moved.epochs().get_data(), expected)

    shutil.move(apart / "meg", elsewhere / "meg")
    np.testing.assert_array_equal(moved.epochs().get_data(), expected)
    (elsewhere / "meg/s02-epo.fif").replace(elsewhere / "meg/s01-epo.fif")
    with pytest.raises(hpcconn.InputError, match=r"s01-epo.fif: not as it was"):
        moved.epochs()


def test_runs_keep_their_order_and_bad_channels_stay_out_of_the_reference(tmp_path):
    for seed, run in enumerate("ba"):
        raw = eeg.as_raw(eeg.voltages(seconds=20, seed=seed))
        raw.info["bads"] = ["Cz"]
        raw.save(tmp_path / f"s_{run}{run}_raw.fif")
    study = eeg.write_study(
        tmp_path,
        study={"subjects": ["s"]},
        input={"raw": ["{subject}_{run}b_raw.fif", "{subject}_{run}a_raw.fif"]},
        preprocessing={"steps": ["filter"]},
        spectra={"trials": 7},
        connectivity={"metrics": []},
    )
    results = hpcconn.run(study, workers=0)
    for path in tmp_path.glob("*.fif"):
        path.unlink()
    assert results.decisions().query("type == 'trial'")["run"].iloc[0] == "b"
    assert_has_our_csd(results, "s", "all", equalized=True)
    epochs = results.epochs()
    assert epochs.info["bads"] == ["Cz"]
    good = epochs.get_data("eeg")
    assert np.abs(good.mean(axis=1)).max() < 1e-6 * good.std()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_released_stores(version, released):
    results = released(version, "task")
    subject = results.subjects[-1]
    for name, expected in zip(results.conditions, results.evoked(subject), strict=True):
        evoked = results.epochs(subject)[name].average().pick(list(expected["channel"].values))
        np.testing.assert_allclose(evoked.times, expected["time"], atol=1e-9)
        np.testing.assert_allclose(evoked.data, expected, atol=1e-6 * float(abs(expected).max()))


def test_several_recordings(released):
    results = released(3, "visits")
    for name in results.conditions:
        assert_has_our_csd(results, "p2", name)
    np.testing.assert_array_equal(
        results.epochs("p2/b")["b"].get_data(), results.epochs("p2", "b").get_data()
    )
    for ask in (results.epochs, results.forward):
        with pytest.raises(hpcconn.InputError, match="Name one: 'p2/a', 'p2/b', 'p2/c'"):
            ask("p2")
    with pytest.raises(hpcconn.InputError, match="no condition 'a'"):
        results.epochs("p2/b", "a")
    with pytest.raises(hpcconn.InputError, match=r"set connectivity\.parcel_metrics"):
        results.parcel_signals("p2", "a")


def test_ready_made_csds_have_a_forward_model_and_no_trials(data, tmp_path):
    source = {"csd": data / "sample/sample-csd.h5", "info": data / "sample/sample-epo.fif"}
    study = {
        "study": {"subjects": ["sample"], "output": tmp_path / "results"},
        "input": source | {"channels": "grad"},
        "anatomy": {"use_template": True, "spacing": "ico1", "skull_spacing": "ico2"},
        "spectra": {"bands": {"beta": (17, 25)}},
        "connectivity": {"metrics": []},
        "report": {"enabled": False},
    }
    results = hpcconn.run(study, workers=0)
    assert results.forward().ch_names == list(results.csd()["channel_a"].values)
    with pytest.raises(hpcconn.InputError, match=r"started from input\.csd"):
        results.epochs()
