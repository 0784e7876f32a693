"""Whole studies on real recordings of each vendor, and on the layout of ds000117."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hpcconn
from hpcconn import outputs as out
from hpcconn.results.reader import reader
from hpcconn.userfiles.textfiles import read_table
from tests.preprocessing.support import coherence, fill_ds000117, write_study
from tests.simulated.raw import head_to_mri

EXAMPLE = Path(__file__).parents[2] / "examples/ds000117.toml"


def test_the_raw_sample_gives_what_its_epochs_and_its_csd_give(data, tmp_path):
    sample = data / "sample"
    shared = {
        "anatomy": {"trans": f"{sample}/sample-trans.fif"},
        "spectra": {"window": [0.25, 0.75], "decim": 1},
    }

    def run(**sections):
        return coherence(hpcconn.run(write_study(tmp_path, shared, **sections), workers=0))

    expected = run(input={"epochs": f"{sample}/{{subject}}-epo.fif"})
    raw = {"raw": f"{sample}/{{subject}}_raw.fif"}
    found = run(input=raw, preprocessing={"steps": []}, epochs={"length": 1.0})
    np.testing.assert_allclose(found, expected, atol=1e-6)
    # MNE's CSD keeps each trial's mean, and ours removes it.
    found = run(input={"csd": f"{sample}/{{subject}}-csd.h5", "info": f"{sample}/sample_raw.fif"})
    np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.mark.parametrize(
    ("file", "length", "ranks"),
    [
        ("sample/sample_raw.fif", 1, (60, 80)),
        ("vendors/neuromag_sss_raw.fif", 1, (60, 80)),
        ("vendors/ctf_raw.fif", 1, (273, 273)),
        ("vendors/kit_raw.fif", 1, (157, 157)),
    ],
)
def test_each_vendor_runs_to_coherence_with_the_default_steps(data, tmp_path, file, length, ranks):
    sections = {"study": {"subjects": ["s"]}, "input": {"raw": str(data / file)}}
    results = hpcconn.run(write_study(tmp_path, sections, epochs={"length": length}), workers=0)
    values = coherence(results)
    assert values.size > 5000 and 0 < values.min() < values.max() < 1
    assert ranks[0] <= results.quality()["rank"][0] <= ranks[1]
    assert results.quality()["kept_fraction"][0] == 1
    # The KIT file's digitisation is a thousand times too small, and its head position is wrong.
    assert (results.quality()["coregistration"][0] == "assumed") == ("kit" in file)


@pytest.mark.long
def test_the_example_runs_on_the_layout_of_ds000117(data, tmp_path):
    fill_ds000117(data / "ds000117", tmp_path / "ds000117")
    text = EXAMPLE.read_text().replace(
        'spacing = "ico4"', 'spacing = "ico2"\nskull_spacing = "ico2"'
    )
    text = text.replace("band = [1, 40]", "band = [1, 40]\nica = { components = 12 }")
    study = tmp_path / "study.toml"
    study.write_text(text + "[report]\nenabled = false\n")
    results = hpcconn.run(study, workers=0)
    # Two subjects allow no small p-value, but the bundles must hold the pairs with a large t.
    values = results.connectivity().sel(band="low_gamma").astype(float)
    t = stats.ttest_rel(values.sel(condition="face"), values.sel(condition="scrambled")).statistic
    pairs = results.bundle_pairs("faces", "low_gamma").sort_index()
    large = np.flatnonzero(np.abs(t) > results.settings["statistics"]["threshold"])
    assert len(large) > 100 and pairs.index.tolist() == large.tolist()
    np.testing.assert_allclose(1 / pairs["t"], 1 / t[large], atol=1e-5)
    quality = results.quality()
    assert results.subjects == ["sub-01", "sub-02"]
    assert set(quality["anatomy"]) == {"fitted skull"}
    assert set(quality["coregistration"]) == {"landmarks"}
    assert list(quality["components_removed"]) == [2, 2]
    assert np.isfinite(coherence(results)).all()
    for subject, row in zip(results.subjects, quality.itertuples(), strict=True):
        tables = (tmp_path / "ds000117" / subject).glob("*/meg/*events.tsv")
        rows = [row for table in tables for row in read_table(table) if float(row["onset"]) < 45.1]
        scrambled = sum(row["stim_type"] == "Scrambled" for row in rows)
        assert (row.trials_face, row.trials_scrambled) == (len(rows) - scrambled, scrambled)
        trans = reader(results).read(out.COREGISTRATION, subject)["trans"]
        assert np.linalg.inv(trans) == pytest.approx(head_to_mri(), abs=1e-4)

    tabled = results.decisions().query("type == 'trial' and status == 'good'")
    study.write_text(re.sub(r"# (events =|trigger_)", r"\1", study.read_text()))
    triggered = (
        hpcconn.run(study, workers=0).decisions().query("type == 'trial' and status == 'good'")
    )
    assert list(triggered["event"]) == list(tabled["event"])
    assert triggered["onset"].values == pytest.approx(tabled["onset"].values, abs=0.5 / 110)
