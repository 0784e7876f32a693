"""Studies that earlier releases ran, opened and run again by this one."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import warnings

import numpy as np
import pytest

import hpcconn
from hpcconn.report import quality
from hpcconn.report.methods_text.references import Citations
from hpcconn.results.corrections import OutdatedResults
from tests.eeg import support as eeg
from tests.eeg.test_cleaning import OLD_KEYS
from tests.release import answers
from tests.release.support import EVERYTHING, RELEASES, from_git, write_everything, write_recordings
from tests.support import computed_last

pytestmark = pytest.mark.filterwarnings("ignore::hpcconn.results.corrections.OutdatedResults")

PAIRED = {"statistics": {"contrasts": {"faces": ["face", "scrambled"]}}}
STUDIES = {
    "plain": PAIRED,
    "cleaned": {
        "preprocessing": {"steps": ["filter", "ica"], "band": [1, 28], "overrides": "mine.csv"},
        "connectivity": dict.fromkeys(EVERYTHING["connectivity"]),
        "statistics": None,
    },
    "corrected": {
        "input": {"rank": 15},
        "connectivity": {"common_filter": True, "metrics": ["coherence"]},
        "statistics": {"contrasts": {"aging": {"conditions": "face", "column": "age"}}},
        "partial_coherence": {"frequencies": [20], "segment": 0.25, "penalties": [0.5]},
    },
}
SINCE_1_1 = (
    "links",
    "cancelling",
    "makeup",
    "makeup-confounds",
    "finding-pairs",
    "spread-sums",
    "end-powers",
    "shares",
)
EEG = {"connectivity": {"metrics": []}}
# A user's program, which also keeps what the release answers about the study "plain"
PROGRAM = """
import json, pathlib, sys
import answers, hpcconn

for name in sys.argv[1:]:
    hpcconn.run(name + ".toml", workers=0)
found = list(answers.every_answer(hpcconn.open_results("plain")))
pathlib.Path("answers.json").write_text(json.dumps(found))
"""


def run_with_release(release, folder, studies):
    """In one process, since a release compiles its kernels anew. Copies "plain" to "untouched"."""
    archive = from_git("archive", RELEASES[release], "hpcconn")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    shutil.copy(answers.__file__, folder)
    environment = os.environ | {"PYTHONPATH": str(folder)}
    words = [sys.executable, "-c", PROGRAM, *studies]
    subprocess.run(words, cwd=folder, env=environment, check=True)
    shutil.copytree(folder / "plain", folder / "untouched")


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    folder = tmp_path_factory.mktemp("old")
    recordings = write_recordings(folder, 4, 15, sfreq=64.0, every=12)
    recordings["04"].crop(0, 15).save(folder / "04_raw.fif", overwrite=True)
    (folder / "mine.csv").write_text("subject,type,name,status\n01,component,3,bad\n")
    for name, changes in STUDIES.items():
        write_everything(folder / f"{name}.toml", **changes, study={"output": name})
    run_with_release("1.0", folder, STUDIES)
    return folder


@pytest.fixture(scope="module")
def of_1_1(tmp_path_factory):
    folder = tmp_path_factory.mktemp("of_1_1")
    write_recordings(folder, 4, 15, sfreq=64.0, every=12)
    # Each further metric would have the release compile more kernels.
    changes = PAIRED | {"connectivity": {"metrics": ["coherence"], "parcel_metrics": ["coherence"]}}
    write_everything(folder / "plain.toml", **changes, study={"output": "plain"})
    (of_eeg := folder / "eeg").mkdir()
    eeg.write_fif(of_eeg / "a_raw.fif", eeg.with_artefacts(eeg.voltages()))
    capped = {"study": {"output": "capped"}, "input": {"montage": "biosemi32"}}
    eeg.write_study(of_eeg, **EEG, **capped).rename(of_eeg / "capped.toml")
    eeg.write_study(of_eeg, **EEG)
    run_with_release("1.1", folder, ["plain", "eeg/study", "eeg/capped"])
    return folder


@pytest.mark.parametrize("release", ["old", "of_1_1"], ids=RELEASES)
def test_every_call_answers_as_it_did_in_the_release(release, request):
    folder = request.getfixturevalue(release)
    results = hpcconn.open_results(folder / "untouched")
    recorded = json.loads((folder / "answers.json").read_text())
    assert {"connectivity", "bundles", "power", "seed_test"} <= {name for name, *_ in recorded}
    for name, arguments, expected in recorded:
        found = answers.fingerprint(answers.ask(results, name, arguments))
        assert not answers.differences(expected, found), (name, arguments)


def test_meg_of_release_1_1_keeps_its_numbers(of_1_1):
    after = hpcconn.run(of_1_1 / "plain.toml", workers=0)
    assert set(computed_last(after)["stage"]) == {
        *("alignment", "epochs"),  # which come out the same, so that nothing follows
        *SINCE_1_1,
    }
    before = hpcconn.open_results(of_1_1 / "untouched")
    np.testing.assert_array_equal(after.connectivity(), before.connectivity())
    shares = [each.bundles()["spread_share"] for each in (after, before)]
    assert shares[0].notna().any()
    np.testing.assert_allclose(*shares, rtol=1e-3)


def warned(read):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read()
    return " ".join(str(each.message) for each in caught if each.category is OutdatedResults)


def test_only_power_is_warned_of_and_recomputed(old, cli):
    before = hpcconn.open_results(old / "plain")
    assert before.provenance()["runs"][0]["versions"]["hpcconn"] == "1.0.0"
    for read in (before.power, before.baseline_power, before.power_test, before.bundles):
        assert "Run the study again" in warned(read)
    for read in (before.connectivity, before.trial_counts, before.bundle_pairs, before.parcel_test):
        assert not warned(read)
    assert "a flow that is lost" in warned(lambda: before.bundle_pairs(metric="psi"))
    code, printed = cli("export", old / "plain", "--format", "stc", "--to", old / "maps")
    assert (code, printed.count("whose power maps could miss")) == (0, 1)

    after = hpcconn.run(old / "plain.toml", workers=0)
    assert set(computed_last(after)["stage"]) == {
        *("power", "power-test", "effects"),
        *("alignment", "epochs", "sensors"),  # which come out the same, so that nothing follows
        *("trials", "baseline", "confounds", "skull-model"),  # which are new
        *("uncoupled", *SINCE_1_1),
    }
    assert not warned(after.power)
    np.testing.assert_array_equal(after.connectivity(), before.connectivity())


def test_an_ica_is_kept_since_overrides_name_its_components(old):
    before = hpcconn.open_results(old / "cleaned")
    assert "3" in set(before.decisions("01").query("type == 'component'")["name"].astype(str))
    expected = before.connectivity().compute()
    after = hpcconn.run(old / "cleaned.toml", workers=0)
    assert not {"continuous", "ica"} & set(computed_last(after)["stage"])
    np.testing.assert_allclose(after.connectivity(), expected, atol=1e-4)


def test_the_other_corrections(old):
    before = hpcconn.open_results(old / "corrected")
    assert "wrong sign" in warned(before.connectivity)
    assert "unequal trial counts" in warned(before.bundle_pairs)
    assert "reduced rank" in warned(before.partial_coherence)
    assert "unequal trial counts" in warned(before.partial_coherence_test)

    after = hpcconn.run(old / "corrected.toml", workers=0)
    recomputed = set(computed_last(after)["stage"])
    assert {"connectivity", "bundles", "partial-coherence"} <= recomputed
    assert not recomputed & {"continuous", "cleaning", "forward", "grid", "dipoles"}
    assert not warned(after.bundle_pairs) + warned(after.partial_coherence)


def test_eeg_of_release_1_1(of_1_1):
    """Its methods text stays true, the old keys give its numbers, and a named cap is warned of."""
    folder = of_1_1 / "eeg"
    before = hpcconn.open_results(folder / "results")
    assert not warned(before.power)
    capped = hpcconn.open_results(folder / "capped")
    for read in (capped.power, capped.forward, capped.epochs):
        assert "misplace the electrodes" in warned(read)
    text = " ".join(quality.methods(before, Citations()))
    assert "300 µV" in text and "muscle" not in text and "Bridged" not in text
    power = before.power().copy()

    again = hpcconn.run(eeg.write_study(folder, **EEG, preprocessing=OLD_KEYS), workers=0)
    assert {"continuous", "ica"} <= set(computed_last(again)["stage"])
    np.testing.assert_allclose(again.power(), power, rtol=1e-3)
    after = hpcconn.run(eeg.write_study(folder, **EEG), workers=0)
    assert after.quality()["bridged_channels"].item() == 2
    assert not warned(hpcconn.run(folder / "capped.toml", workers=0).power)
