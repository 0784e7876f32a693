import tomllib

import pytest

import hpcconn
from tests.release.answers import unpack


@pytest.fixture
def one_subject(folder, monkeypatch):
    """A function that runs the group's first subject, with changes by section, in `folder`."""
    monkeypatch.chdir(folder)
    study = tomllib.loads((folder / "study.toml").read_text()) | {"statistics": None}
    study["study"]["subjects"] = ["s01"]
    study["connectivity"] = {"metrics": []}

    def run(**changes):
        changed = {name: (study.get(name) or {}) | keys for name, keys in changes.items()}
        return hpcconn.run(study | changed, workers=0)

    return run


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """A function that opens one of the released stores, whose inputs are gone."""
    folder = tmp_path_factory.mktemp("released")

    def opened(version, study):
        if not (folder / str(version)).exists():
            unpack(version, folder / str(version))
        return hpcconn.open_results(folder / str(version) / study)

    return opened
