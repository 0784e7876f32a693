import gc
import os
import shutil
from pathlib import Path

# Tests run side by side, and their subprocesses must import this checkout.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Memory that glibc keeps need not be faulted in again for the next array.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TOP_PAD_", str(2**26))
os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])

import mne
import pytest
from hypothesis import settings

import hpcconn
from hpcconn.cli import main
from hpcconn.engine.signals import catching_signals
from tests.support import SMALL, link_inputs, write_study

gc.set_threshold(50_000)  # a collection walks through all that the tests have imported
mne.set_log_level("ERROR")
settings.register_profile("quick", deadline=None, derandomize=True, max_examples=30)
settings.load_profile("quick")

# They start first, so that no process is left with one of them at the end.
SLOW_FILES = [
    "pipeline/test_failures.py",
    "release/test_upgrade.py",
    "release/test_together.py",
    "pipeline/test_numbers.py",
    "release/test_docs.py",
    "report/test_export.py",
]


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not any(name in item.nodeid for name in SLOW_FILES))


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings and reference values."""
    if "HPCCONN_TEST_DATA" not in os.environ:
        pytest.skip("HPCCONN_TEST_DATA is not set")
    return Path(os.environ["HPCCONN_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def group(tmp_path_factory):
    """A folder with the inputs and study file of `support.SMALL`. Tests leave it unchanged."""
    folder = tmp_path_factory.mktemp("group")
    SMALL.write(folder)
    return folder


@pytest.fixture(scope="session")
def finished(group):
    """The group's results. Tests leave them unchanged."""
    return hpcconn.run(group / "study.toml", workers=0)


@pytest.fixture
def folder(group, tmp_path):
    """A test's own study on the group's inputs, not yet run."""
    link_inputs(group, tmp_path)
    write_study(tmp_path)
    return tmp_path


@pytest.fixture
def resumed(folder, finished):
    """The same with a copy of the finished results, so that a run computes only what changed."""
    shutil.copytree(finished.path, folder / "results")
    return folder


@pytest.fixture
def cli(capsys):
    """Run the command line in this process: (exit code, all that it printed)."""

    def call(*arguments):
        with pytest.raises(SystemExit) as exit_, catching_signals():
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return exit_.value.code, printed.out + printed.err

    return call
