import pytest

import hpcconn
from tests.designs.support import TASK, write_participants


@pytest.fixture(scope="session")
def task_inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("task")
    TASK.write(folder)
    write_participants(folder)
    return folder


@pytest.fixture(scope="session")
def task(task_inputs):
    """The results of `support.TASK`. Tests leave them unchanged."""
    return hpcconn.run(task_inputs / "study.toml", workers=0)
