"""Planted artefacts are found, and planted rhythms are not taken for any."""

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcconn
from hpcconn import outputs as out
from hpcconn.config.preprocessing import RejectSettings
from hpcconn.pipeline.recordings.trial_source import stored_trials
from hpcconn.recordings.cleaning.electrode_limits import learn_limits, repaired
from hpcconn.report import quality
from hpcconn.report.methods_text.references import Citations
from hpcconn.results.reader import reader
from hpcconn.simulation.study import band_noise
from tests.eeg.support import SFREQ, voltages, write_fif, write_study
from tests.simulated.eeg import CLINICAL, DENSE

SECONDS, PIECE = 60, 2 * SFREQ
TIMES = np.arange(SECONDS * SFREQ) / SFREQ
BLINK = {"Fp1": 1, "Fp2": 0.9, "F7": 0.25, "F3": 0.3, "Fz": 0.25, "F4": 0.3, "F8": 0.2}
GAZE = {"F7": 1, "F8": -1, "Fp1": 0.5, "Fp2": -0.5, "F3": 0.3, "F4": -0.3, "T7": 0.4, "T8": -0.4}
BACK = {"O1": 1, "O2": 1, "Pz": 0.7, "P3": 0.6, "P4": 0.6, "P7": 0.5, "P8": 0.5}
POPS = {3: ["C3"], 8: ["O2"], 9: ["Fz", "P4"], 20: ["P3"]}  # by piece
OLD_KEYS = {
    "bad_channels": {"bridges": False},
    "ica": {"max_eye": 2, "eye_field_threshold": 1, "max_muscle": 0},
    "reject": {"eeg": 3e-4, "eeg_ratio": 0},
}


def field(weights):
    return np.array([[weights.get(name, 0)] for name in CLINICAL])


def noise(seed, *band):
    rng = np.random.default_rng(seed)
    return (
        band_noise(rng, (1, len(TIMES)), SFREQ, band).real[0]
        if band
        else rng.normal(size=len(TIMES))
    )


def during(*pieces):
    return np.isin(TIMES // 2, pieces) & (TIMES % 2 > 0.7) & (TIMES % 2 < 1.3)


def brain(seed=0):
    """Slow waves are the largest, as in real EEG."""
    white = voltages(seconds=SECONDS, seed=seed)
    return 0.4 * white + 2 * mne.filter.filter_data(white, SFREQ, None, 10)


def recordings():
    blinks = 6e-4 * np.exp(-(((TIMES % 1.7 - 0.8) / 0.12) ** 2))
    gaze = 6e-5 * np.random.default_rng(1).choice([-1, 0, 1], SECONDS * 2).repeat(SFREQ // 2)
    jaw = 4e-5 * noise(2, 18, 45) * (TIMES % 5 < 2)
    bridged = brain()
    bridged[[8, 9]] = bridged[[8, 9]].mean(axis=0) + 3e-7 * np.array([noise(3), noise(4)])
    floating = brain()
    floating[[17, 18]] = 2e-4 * noise(5) + 1e-6 * np.array([noise(6), noise(7)])
    dying, wet = brain(), brain()
    dying[8, TIMES > 36] = 0
    wet[8, TIMES > 42] = wet[9, TIMES > 42]
    hissing, unplugged = brain() - brain(1)[9], brain()  # a dead electrode lacks the reference too
    hissing[14] = 2e-6 * noise(15)
    unplugged[:, 20 * SFREQ : 26 * SFREQ] = [
        1.5e-6 * noise([16, row])[: 6 * SFREQ] for row in range(19)
    ]
    cap_off = brain() + 9e-5 * np.array([noise([13, row]) for row in range(19)]) * (TIMES > 24.5)
    pops = sum(
        field({name: 4e-4}) * noise([piece, at]) * during(piece)
        for piece, names in POPS.items()
        for at, name in enumerate(names)
    )
    return {
        "clean": brain(),
        "blinks": brain() + field(BLINK) * blinks,
        "loosefp1": brain() + field(BLINK) * blinks + field({"Fp1": 2e-4}) * noise(9),
        "gaze": brain() + field(GAZE) * gaze,
        "jaw": brain() + field({"T7": 1, "F7": 0.3, "P7": 0.2}) * jaw,
        "beta": brain() + field({"T7": 1, "F7": 0.3, "P7": 0.2}) * 3e-5 * noise(10, 18, 24),
        "alpha": brain() + field(BACK) * 1e-4 * noise(11, 9, 11) * (TIMES > 48),
        "bridged": bridged,
        "floating": floating,
        "shorted": brain()[:1] + 0.01 * brain(1),
        "dying": dying,
        "wet": wet,
        "hissing": hissing,
        "unplugged": unplugged,
        "capoff": cap_off,
        "frontalalpha": brain() + field(BLINK) * 6e-5 * noise(14, 9, 11) * during(*range(0, 30, 4)),
        "pops": brain() + pops,
        "often": brain() + field({"C4": 4e-4}) * noise(12) * during(*range(8)),
        "shaken": brain() + field(BACK) * 1.5e-4 * noise(8, 1, 6) * during(12),
        "large": 3.5 * brain(),
    }


@pytest.fixture(scope="module")
def cleaned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cleaning")
    for name, data in recordings().items():
        write_fif(folder / f"{name}_raw.fif", data)
    return hpcconn.run(write_study(folder, connectivity={"metrics": []}), workers=0)


def found(results, subject):
    rows = results.decisions(subject).query("cause != ''")
    return sorted(
        (row.cause if row.type == "component" else f"{row.name}: {row.cause}")
        for row in rows.itertuples()
    )


@pytest.mark.parametrize(
    ("subject", "expected"),
    [
        ("clean", []),
        ("alpha", []),
        ("beta", []),
        ("large", []),
        ("frontalalpha", []),
        ("dying", ["C3: flat"]),
        ("wet", ["C3: bridged with Cz", "Cz: bridged with C3"]),
        ("hissing", ["Pz: uncorrelated"]),
        ("pops", []),
        ("blinks", ["eye"]),
        ("loosefp1", ["Fp1: noisy", "eye"]),
        ("gaze", ["eye"]),
        ("jaw", ["muscle"]),
        ("bridged", ["C3: bridged with Cz", "Cz: bridged with C3"]),
        ("floating", ["O1: noisy", "O2: noisy"]),
        ("often", ["C4: often faulty"]),
        ("shaken", ["12: amplitude"]),
    ],
)
def test_what_was_planted_is_found_and_nothing_else(cleaned, subject, expected):
    assert found(cleaned, subject) == expected


def test_noise_in_most_of_a_run_is_dropped_and_the_rest_is_kept(cleaned):
    trials = cleaned.decisions("capoff").query("type == 'trial'")
    assert (trials["status"] == "good").tolist() == [piece < 12 for piece in range(30)]


def test_a_stretch_of_the_amplifier_s_noise_is_dropped(cleaned):
    trials = cleaned.decisions("unplugged").query("type == 'trial' and status == 'bad'")
    assert trials["name"].astype(int).tolist() == [10, 11, 12]


def test_only_shorted_electrodes_are_called_too_alike(cleaned):
    tasks = cleaned.provenance()["tasks"]
    is_noted = tasks["notes"].map(lambda notes: "too little for EEG" in " ".join(notes))
    assert tasks["subject"][is_noted].tolist() == ["shorted"]


def test_overrides_undo_a_bridge_and_the_decisions_themselves_change_nothing(tmp_path, cleaned):
    for name in ("bridged", "wet"):
        write_fif(tmp_path / f"{name}_raw.fif", recordings()[name])
    undone = pd.DataFrame([{"subject": "wet", "type": "channel", "name": "C3", "status": "good"}])
    pd.concat([cleaned.decisions("bridged"), undone]).to_csv(tmp_path / "mine.csv", index=False)
    changes = {"preprocessing": {"overrides": "mine.csv"}, "connectivity": {"metrics": []}}
    results = hpcconn.run(write_study(tmp_path, **changes), workers=0)
    assert results.quality()["bridged_channels"].tolist() == [2, 0]


def analysed(results, subject):
    """(trial, electrode, time) as the analysis gets them."""
    read = reader(results).read
    runs, continuous = ([read(output, subject, "1")] for output in (out.EPOCHS, out.CONTINUOUS))
    trials, sensors = (
        stored_trials(read(out.CLEANING, subject), runs, continuous),
        read(out.SENSORS, subject),
    )
    batches = trials.batches(sensors["channels"], np.arange(len(trials.events)))
    return sensors["projector"] @ np.concatenate([batch for _, batch in batches])


def test_a_repair_gives_back_the_trial_without_its_fault(cleaned):
    trials = cleaned.decisions("pops").query("type == 'trial' and repaired != ''")
    assert (
        dict(zip(trials["name"].astype(int), trials["repaired"].str.split(", "), strict=True))
        == POPS
    )
    mended, truth = analysed(cleaned, "pops"), analysed(cleaned, "clean")
    errors = (mended - truth).std(axis=(1, 2)) / truth.std()
    assert errors[list(POPS)].max() < 0.3  # the faults were over 3
    power = cleaned.power()
    np.testing.assert_allclose(power.sel(subject="pops"), power.sel(subject="clean"), rtol=0.1)


def test_a_bridge_and_an_often_faulty_electrode_leave_the_lead_field_too(cleaned):
    bridged, often = (reader(cleaned).read(out.SENSORS, name) for name in ("bridged", "often"))
    assert bridged["rank"] == often["rank"] == len(CLINICAL) - 2
    assert np.abs(bridged["transform"] @ field({"C3": 1, "Cz": -1})).max() < 1e-6
    assert "C4" not in often["channels"]
    assert analysed(cleaned, "often").std() < 1.1 * analysed(cleaned, "clean").std()


def test_the_methods_text_tells_of_each_step(cleaned):
    text = " ".join(quality.methods(cleaned, Citations()))
    for words in ("Bridged", "a dipole in each eye", "as muscle", "regression on all others"):
        assert words in text


def test_the_old_keys_give_the_old_cleaning(tmp_path):
    for name in ("gaze", "jaw", "bridged", "pops"):
        write_fif(tmp_path / f"{name}_raw.fif", recordings()[name])
    file = write_study(tmp_path, preprocessing=OLD_KEYS, connectivity={"metrics": []})
    results = hpcconn.run(file, workers=0)
    assert [found(results, name) for name in ("gaze", "jaw", "bridged")] == [[], [], []]
    assert found(results, "pops") == sorted(f"{piece}: amplitude" for piece in POPS)
    assert "regression on all others" not in " ".join(quality.methods(results, Citations()))


@pytest.mark.parametrize("steps", [["reject"], ["filter", "reject"]])
def test_all_recordings_of_a_subject_have_the_same_limits(tmp_path, steps):
    """The same burst is usual for one who is loud elsewhere, whichever recording it is in."""
    for subject, scale in (("loud", 4), ("quiet", 1)):
        write_fif(tmp_path / f"{subject}_a.fif", brain() * (1 + 5 * during(12)))
        write_fif(tmp_path / f"{subject}_b.fif", scale * brain()[:, ::-1])
    files = {name: {"raw": f"{{subject}}_{name}.fif"} for name in "ab"}
    file = write_study(
        tmp_path,
        input={"raw": None, "recordings": files},
        preprocessing={"steps": steps},
        connectivity={"metrics": []},
    )
    results = hpcconn.run(file, workers=0)
    assert found(results, "loud") == [] and found(results, "quiet") == ["12: amplitude"]


def test_a_rare_condition_with_a_strong_rhythm_keeps_its_trials(tmp_path):
    is_rare = np.arange(SECONDS // 2) % 5 == 0
    rhythm = field(BACK) * 1e-4 * noise(0, 18, 24) * is_rare.repeat(PIECE)
    write_fif(tmp_path / "a_raw.fif", brain() + rhythm)
    names = np.where(is_rare, "rare", "usual")
    table = pd.DataFrame({"onset": 2 * np.arange(len(names)), "duration": 0, "trial_type": names})
    table.to_csv(tmp_path / "events.tsv", sep="\t", index=False)
    file = write_study(
        tmp_path,
        study={"conditions": ["rare", "usual"]},
        input={"events": "events.tsv"},
        epochs={"length": None, "window": [0.1, 1.9]},
        connectivity={"metrics": []},
    )
    row = hpcconn.run(file, workers=0).quality().iloc[0]
    assert row[["kept_fraction", "repaired_fraction", "bad_channels"]].tolist() == [1, 0, 0]


@pytest.fixture(scope="module")
def dense():
    trials = list(voltages(DENSE, SECONDS).reshape(len(DENSE), -1, PIECE).swapaxes(0, 1))
    reference = np.eye(len(DENSE)) - 1 / len(DENSE)
    chosen = RejectSettings(eeg=8e-4, eeg_ratio=3)
    return trials, learn_limits(trials, [], reference, SFREQ, chosen), chosen


@settings(max_examples=20, deadline=None, derandomize=True)
@given(faulty=st.sets(st.integers(0, len(DENSE) - 1), max_size=4), seed=st.integers(0, 99))
def test_any_few_faults_are_named_in_any_reference(dense, faulty, seed):
    (trials, limits, chosen), rng = dense, np.random.default_rng(seed)
    trial = trials[seed % len(trials)] + rng.normal(0, 1e-3, PIECE)
    trial[sorted(faulty)] += rng.normal(0, 3e-4, (len(faulty), PIECE))
    verdict = limits.judge(trial, SFREQ, chosen)
    assert verdict.is_kept and faulty <= set(verdict.repaired)
    assert len(verdict.repaired) <= len(faulty) + 1


def test_a_repair_is_the_least_squares_prediction(dense):
    data, faulty = np.hstack(dense[0]), [5, 6]
    others = np.delete(data, faulty, axis=0)
    weights = np.linalg.lstsq(others.T, data[faulty].T, rcond=None)[0]
    mended = repaired(data, np.linalg.inv(data @ data.T), faulty)
    np.testing.assert_allclose(mended[faulty], weights.T @ others, atol=1e-10)
