"""`run --until cleaning`, and what is told of a subject who has no trials, or too few."""

import re

import numpy as np
import pytest

import hpcconn
from hpcconn.errors import IncompleteResults, InputError, RunFailed
from hpcconn.report.cautions import cautions
from tests.eeg.support import SFREQ, as_raw, voltages, write_fif, write_study
from tests.eeg.test_cleaning import BLINK, TIMES, brain, field


def test_a_run_stops_after_cleaning_and_goes_on_from_there(tmp_path, cli):
    blinks = 4e-4 * np.exp(-(((TIMES % 3.7 - 2) / 0.1) ** 2))
    write_fif(tmp_path / "a_raw.fif", brain() + field(BLINK) * blinks)
    file = write_study(tmp_path, evoked={"enabled": False})
    assert cli("run", file, "--until", "cleaning", "--workers", 0)[0] == 0
    results = hpcconn.open_results(tmp_path / "results")
    assert not results.complete and results.quality()["components_removed"].tolist() == [1]
    assert not {"forward", "spectra", "head-model"} & set(results.provenance()["tasks"]["stage"])
    with pytest.raises(IncompleteResults):
        results.power()
    page = (results.path / "report.html").read_text()
    assert "ica_components(results" in page and "could not be drawn" not in page

    axes = hpcconn.figures.ica_components(results).axes[0]
    labels = [text.get_text() for text in axes.texts]
    assert labels[:18] == ["0\neye", *map(str, range(1, 18))] and len(axes.images) == 18
    front, back = np.array_split(np.abs(axes.images[0].get_array()), 2)[::-1]
    assert front.max() > 3 * back.max()
    course = axes.collections[-1].get_segments()[0][:, 1]
    assert np.abs(course).max() > 10 * np.median(np.abs(course - np.median(course)))

    tasks = hpcconn.run(file, workers=0).provenance()["tasks"].set_index("stage")["run"]
    assert (tasks["ica"], tasks["quality"], tasks["forward"]) == (1, 1, 2)
    assert hpcconn.run(file, workers=0, until="cleaning").complete
    with pytest.raises(InputError, match="cleaning"):
        hpcconn.run(file, until="clean")


def test_a_subject_without_trials_has_figures_and_decisions(tmp_path):
    huge = 30 * voltages()
    huge[3] += np.random.default_rng(0).normal(0, 1e-2, huge.shape[1])
    for name, data in {"good": voltages(seed=1), "huge": huge}.items():
        write_fif(tmp_path / f"{name}_raw.fif", data)
    with pytest.raises(RunFailed, match=r"1 failed.*\n.*huge: no trial"):
        hpcconn.run(write_study(tmp_path, evoked={"enabled": True}), workers=0, until="cleaning")
    results = hpcconn.open_results(tmp_path / "results")
    quality = results.quality().set_index("subject")
    assert quality["trials_all"].to_dict() == {"good": 15, "huge": 0}
    assert quality.loc["good", "failure"] == "" and "no trial" in quality.loc["huge", "failure"]
    bad = results.decisions("huge").query("status == 'bad'")
    assert bad.query("type == 'channel'")["name"].tolist() == ["F3"]
    assert bad.query("type == 'trial'")["cause"].tolist() == ["amplitude"] * 15
    page = (results.path / "report.html").read_text()
    assert "ica_components(results, &#39;huge" in page and "could not be drawn" not in page


def test_the_findings_name_a_recording_that_is_there_twice(tmp_path):
    for name, seed in {"a": 0, "b": 1, "c": 0}.items():
        write_fif(tmp_path / f"{name}_raw.fif", voltages(seconds=12, seed=seed))
    results = hpcconn.run(write_study(tmp_path, connectivity={"metrics": []}), workers=0)
    assert any("a_raw.fif and c_raw.fif hold the same" in each for each in cautions(results))


def test_the_findings_name_who_has_too_few_trials(tmp_path):
    seconds = {"long": (30, 30), "short": (8, 8), "marked": (60, 16), "half": (30, 14)}
    for seed, (name, (whole, good)) in enumerate(seconds.items()):
        raw = as_raw(voltages(seconds=whole, seed=seed))
        if good < whole:
            raw.annotations.append(good + 1 / SFREQ, whole, "BAD")
        raw.save(tmp_path / f"{name}_raw.fif")
    file = write_study(tmp_path, preprocessing={"steps": []}, connectivity={"metrics": []})
    (text,) = (each for each in cautions(hpcconn.run(file, workers=0)) if "too few" in each)
    assert re.findall(r"(\w+) \((\d+) of all\)", text) == [("marked", "8"), ("short", "4")]
