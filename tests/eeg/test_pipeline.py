"""Cleaning, the head model and whole runs, on simulated EEG."""

import shutil

import mne
import numpy as np
import pytest

import hpcconn
from hpcconn import outputs as out
from hpcconn.anatomy.templates import cortex
from hpcconn.recordings.signal_space import read_header_bytes
from hpcconn.results.reader import reader
from tests.eeg.support import SFREQ, as_raw, voltages, write_fif, write_study
from tests.release.support import METRICS, read_everything
from tests.simulated import eeg
from tests.simulated import raw as simulated
from tests.simulated.eeg import CLINICAL


def with_faults():
    """A noisy P4, blinks, a pulse, a burst at 20 s, and two flat seconds at the end."""
    data, rng = voltages(seconds=60), np.random.default_rng(1)
    data[CLINICAL.index("P4")] += rng.normal(0, 2e-4, data.shape[1])
    times = np.arange(data.shape[1]) / SFREQ
    blinks = np.exp(-(((times % 3.7 - 2) / 0.1) ** 2))
    data[:7] += np.outer([1, 1, 0.3, 0.4, 0.4, 0.4, 0.3], 3e-4 * blinks)
    data[17, ::83] += 1e-4
    data[12:, 2050:2100] += rng.normal(0, 3e-4, (7, 50))
    data[:, -2 * SFREQ :] *= 1e-3
    return data


@pytest.fixture(scope="module")
def cleaned(tmp_path_factory):
    """One recording under three references, and without its faults."""
    folder, data = tmp_path_factory.mktemp("eeg"), with_faults()
    mains = np.random.default_rng(2).normal(0, 1e-4, data.shape[1])
    for name, reference in {"cz": data[9], "mean": data.mean(axis=0), "far": mains}.items():
        write_fif(folder / f"{name}_raw.fif", data - reference)
    write_fif(folder / "clean_raw.fif", voltages(seconds=60))
    return hpcconn.run(write_study(folder), workers=0)


def test_faults_are_found_and_nothing_else(cleaned):
    bad = cleaned.decisions().query("status == 'bad'")
    assert "clean" not in set(bad["subject"])
    for subject in ("cz", "mean", "far"):
        own = bad[bad["subject"] == subject].set_index("type")
        assert own.loc["channel", ["name", "cause"]].tolist() == ["P4", "noisy"]
        assert own.loc["component", "cause"].tolist() == ["eye", "muscle"]  # the pulse is as fast
        assert own.loc["trial", ["onset", "cause"]].values.tolist() == [
            [20, "amplitude"],
            [58, "bad_segment"],
        ]
    assert cleaned.quality().set_index("subject")["rank"].to_dict()["cz"] == 19 - 4


def test_the_reference_has_no_say(cleaned):
    for values in (cleaned.power(), cleaned.connectivity()):
        for subject in ("mean", "far"):
            np.testing.assert_allclose(
                values.sel(subject=subject), values.sel(subject="cz"), rtol=0.01, atol=0
            )


def test_the_figure_shows_kept_and_dropped_trials(cleaned):
    def legend(subject):
        axes = hpcconn.figures.subject_quality(cleaned, subject).axes[1]
        return [line.get_label() for line in axes.lines]

    assert legend("cz") == ["kept (28)", "amplitude (1)", "bad segment (1)"]
    assert legend("clean") == ["kept (30)"]


def test_subjects_share_the_template_s_solution(cleaned):
    assert len(reader(cleaned).read_all(out.HEAD_MODEL)) == 1


def by_mne(results, subject, bem):
    """The relative difference of the electrodes' stored lead field from that of MNE."""
    stored, sensors, placed = (
        reader(results).read(each, subject)
        for each in (out.FORWARD, out.SENSORS, out.COREGISTRATION)
    )
    trans = mne.Transform("mri", "head", placed["trans"])
    points = mne.transforms.apply_trans(np.linalg.inv(placed["trans"]), stored["position"])
    space = mne.setup_volume_source_space(pos={"rr": points, "nn": stored["normal"]})
    model = mne.make_forward_solution(
        read_header_bytes(sensors["info"]), trans, space, bem, meg=False
    )
    theirs = mne.pick_channels_forward(model, sensors["electrodes"])["sol"]["data"]
    ours = stored["leadfield"].reshape(-1, len(sensors["channels"]))[:, -len(theirs) :].T
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def test_a_real_head_s_lead_field_is_mne_s(tmp_path, data):
    write_fif(tmp_path / "individual_raw.fif", voltages())
    settings = {"use_template": None, "subjects_dir": str(data / "subjects")}
    settings |= {"conductivity": [0.33, 0.01, 0.4], "skull_spacing": "ico3"}
    results = hpcconn.run(write_study(tmp_path, anatomy=settings), workers=0)
    model = mne.make_bem_model("individual", 3, (0.33, 0.01, 0.4), data / "subjects")
    assert by_mne(results, "individual", mne.make_bem_solution(model)) < 1e-4


@pytest.mark.long
def test_a_scaled_template_s_lead_field_is_that_of_scaled_surfaces(tmp_path):
    places = as_raw(voltages()).set_montage(eeg.standard_montage()).get_montage()
    for point in places.dig:
        point["r"] *= 0.9
    as_raw(voltages()).set_montage(places).save(tmp_path / "a_raw.fif")
    settings = {"scale_template": True, "conductivity": [0.3, 0.01, 0.3], "skull_spacing": "ico3"}
    results = hpcconn.run(write_study(tmp_path, anatomy=settings), workers=0)
    scale = results.quality()["template_scale"].item()
    assert scale == pytest.approx(0.9, abs=0.001)
    (bem := tmp_path / "small/bem").mkdir(parents=True)
    for name, surface in zip(
        ("outer_skin", "outer_skull", "inner_skull"), eeg.head()["surfs"], strict=True
    ):
        cortex.write_surface(bem / f"{name}.surf", scale * surface["rr"], surface["tris"])
    model = mne.make_bem_model("small", None, (0.3, 0.01, 0.3), tmp_path)
    assert by_mne(results, "a", mne.make_bem_solution(model)) < 1e-4


def test_epochs_give_what_their_raw_file_gives(tmp_path):
    raw = as_raw(voltages())
    raw.info["bads"] = ["C3"]
    raw.save(tmp_path / "a_raw.fif")
    from_raw = hpcconn.run(write_study(tmp_path, preprocessing={"steps": []}), workers=0).power()
    shutil.rmtree(tmp_path / "results")
    epochs = mne.make_fixed_length_epochs(raw, 2.0, preload=True).set_eeg_reference(["Cz", "Pz"])
    epochs.save(tmp_path / "a-epo.fif")
    source = {"raw": None, "epochs": "{subject}-epo.fif"}
    results = hpcconn.run(write_study(tmp_path, input=source, epochs={"length": None}), workers=0)
    np.testing.assert_allclose(results.power(), from_raw, rtol=1e-3)


@pytest.mark.long
def test_every_analysis_figure_and_export(tmp_path, cli):
    for seed in range(4):
        for visit in (0, 1):
            write_fif(tmp_path / f"s{seed}_{visit}_raw.fif", voltages(seed=2 * seed + visit))
    file = write_study(
        tmp_path,
        input={
            "raw": None,
            "recordings": {f"v{n}": {"raw": f"{{subject}}_{n}_raw.fif"} for n in (0, 1)},
        },
        preprocessing={"steps": ["filter", "reject"]},
        connectivity={
            "metrics": METRICS,
            "parcel_metrics": ["wpli"],
            "seeds": {"a": {"position": [-0.04, -0.02, 0.055]}},
        },
        statistics={"contrasts": {"visit": ["v1", "v0"]}, "alpha": 0.2},
        report={"enabled": True},
    )
    results = hpcconn.run(file, workers=0)
    assert len(read_everything(results)) > 30
    page = (results.path / "report.html").read_text()
    for words in ("EEG recordings of 4", "19 electrodes, 6 cm apart", "three-layer", "800 µV"):
        assert words in page
    assert "helmet" not in page and "one-layer" not in page
    assert (
        cli("export", results.path, "--format", "mne-connectivity", "--to", tmp_path / "out")[0]
        == 0
    )


def test_meg_with_eeg_finds_a_radial_source_that_meg_alone_cannot_place(tmp_path):
    rng, meg = np.random.default_rng(0), simulated.neuromag_info(100.0)
    meg = mne.pick_info(meg, mne.pick_types(meg, meg=True)[::4])
    raw = mne.io.RawArray(np.zeros((meg["nchan"], 6000)), meg)
    raw.add_channels([as_raw(np.zeros((64, 6000)), eeg.DENSE)], force_update_info=True)
    raw.set_montage(eeg.standard_montage())
    white = cortex.read_surface(cortex.head_files(None).white[0])[0]
    vertex = np.linalg.norm(white[:162] - [-0.05, -0.035, 0.045], axis=1).argmin()
    space = mne.setup_volume_source_space(pos={"rr": white[[vertex]], "nn": np.eye(3)[:1]})
    fields = mne.make_forward_solution(raw.info, eeg.TO_HEAD, space, eeg.head())["sol"]["data"]
    silent = np.linalg.svd(fields[: meg["nchan"]])[2][-1]
    noise = np.array(
        [{"grad": 2e-12, "mag": 1e-13, "eeg": 1e-6}[kind] for kind in raw.get_channel_types()]
    )
    signal = np.sin(2 * np.pi * 10 * raw.times + rng.uniform(0, 6, 30).repeat(200))
    raw[:] = np.outer(1e-8 * fields @ silent, signal) + noise[:, None] * rng.normal(
        size=(len(noise), 6000)
    )
    raw.save(tmp_path / "a_raw.fif")
    mne.Covariance(np.diag(noise**2), raw.ch_names, [], [], 1000).save(tmp_path / "a-cov.fif")

    def peak(channels):
        settings = {
            "spacing": "ico2",
            "skull_spacing": "ico3",
            "trans": str(cortex.built_in_file("trans")),
        }
        source = {"channels": channels, "noise_cov": "a-cov.fif"}
        file = write_study(
            tmp_path, input=source, anatomy=settings, preprocessing={"steps": ["reject"]}
        )
        results = hpcconn.run(file, workers=0)
        return results.quality()["rank"].item(), results.power().values.argmax()

    assert peak("meg+eeg") == (len(noise) - 1, vertex)
    assert peak("meg")[1] != vertex
