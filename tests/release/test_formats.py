"""Results of every released format open whole, with the numbers that they had."""

import numpy as np
import pytest

import hpcconn
from hpcconn.store.folder import FORMAT_VERSION, ResultsFolder
from hpcconn.store.journal import Journal
from tests.release.answers import (
    ask,
    differences,
    every_answer,
    fingerprint,
    recorded,
    unpack,
)

# test_upgrade.py checks which results are warned of.
pytestmark = pytest.mark.filterwarnings("ignore::hpcconn.results.corrections.OutdatedResults")


def changed(version, study, results, only=None):
    """Each recorded call is made as it was, so new accessors and options need no new record."""
    return [
        (name, arguments, part)
        for which, name, arguments, expected in recorded(version)
        if which == study and only in (None, name)
        for part in differences(expected, fingerprint(ask(results, name, arguments)))
    ]


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_released_store_opens_whole(version, tmp_path, cli):
    studies = unpack(version, tmp_path)
    assert set(studies) == {row[0] for row in recorded(version)} >= {"task", "rest"}
    for study in studies:
        results = hpcconn.open_results(tmp_path / study)
        assert changed(version, study, results) == []
        # An accessor of a later release must answer too, or refuse with an InputError.
        answered = {name for name, *_ in every_answer(results)}
        assert answered >= {row[1] for row in recorded(version) if row[0] == study} > {"sources"}
        assert results.provenance()["runs"][0]["host"] == "example"
        assert cli("verify", tmp_path / study)[0] == 0
        assert (
            cli("export", tmp_path / study, "--format", "tsv", "--to", tmp_path / "out" / study)[0]
            == 0
        )


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    unpack(1, folder := tmp_path_factory.mktemp("format"))
    return hpcconn.open_results(folder / "task")


def changed_by(change, accessor, results, monkeypatch):
    original = getattr(hpcconn.Results, accessor)
    monkeypatch.setattr(hpcconn.Results, accessor, lambda *a, **k: change(original(*a, **k)))
    return changed(1, "task", results, accessor)


SWAP = [1, 0, 2]
MISTAKES = {
    "negated": ("connectivity", lambda x: -x),
    "subjects' values swapped": ("power", lambda x: x.copy(data=x.isel(subject=SWAP).values)),
    "subjects' names swapped": ("power", lambda x: x.assign_coords(subject=x.subject.values[SWAP])),
    "coordinate dropped": ("connectivity", lambda x: x.drop_vars("source_a")),
    "dimension renamed": ("power", lambda x: x.rename(source="vertex")),
    "slightly scaled": ("power", lambda x: x * 1.0001),
    "conjugated": ("partial_coherence", lambda x: x.assign(precision=x["precision"].conj())),
    "NaN as zero": ("parcel_connectivity", lambda x: x.fillna(0)),
    "rows reversed": ("trial_counts", lambda x: x[::-1].reset_index(drop=True)),
    "column dropped": ("trial_counts", lambda x: x.drop(columns="used")),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_misread_store_is_caught(mistake, task, monkeypatch):
    accessor, change = MISTAKES[mistake]
    assert not changed(1, "task", task, accessor)
    assert changed_by(change, accessor, task, monkeypatch)


def test_additions_and_rounding_need_no_new_record(task, monkeypatch):
    assert not changed_by(lambda x: x.assign(new=1), "trial_counts", task, monkeypatch)
    assert not changed_by(lambda x: x.assign_coords(new=1), "connectivity", task, monkeypatch)
    assert not changed_by(lambda x: x.copy(data=np.nextafter(x, 2 * x)), "power", task, monkeypatch)


def test_sections_of_another_version(tmp_path):
    """One that was off changes nothing, and one that was on is named."""
    unpack(FORMAT_VERSION, tmp_path)

    def opened_with(section):
        journal = Journal.read(ResultsFolder(tmp_path / "task"))
        journal.study["settings"]["later_analysis"] = section
        journal.rewrite()
        journal.close()
        return hpcconn.open_results(tmp_path / "task")

    assert changed(FORMAT_VERSION, "task", opened_with(None), "power") == []
    with pytest.raises(hpcconn.InputError, match="does not know: later_analysis"):
        opened_with({"key": 1})
