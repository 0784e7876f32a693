"""One solution for those who share a head, and what is stored of lead fields."""

import numpy as np
import pytest

import hpcconn
from hpcconn import outputs as out
from hpcconn.anatomy.forward import leadfields
from hpcconn.anatomy.templates import cortex
from hpcconn.commands.check import check_study
from hpcconn.config.loading import load_study
from hpcconn.pipeline.anatomy import forward as tasks
from hpcconn.pipeline.anatomy import skull
from hpcconn.pipeline.plan import grid_tasks, study_tasks
from hpcconn.pipeline.planner import GridSize
from hpcconn.pipeline.sources.filters import FilterInputs
from hpcconn.recordings.signal_space import read_header_bytes
from hpcconn.results.reader import reader
from tests.release.support import write_everything, write_recordings
from tests.support import computed_last

SMALL = {"statistics": None, "connectivity": {"metrics": ["coherence"]}}
OWN = {"use_template": False, "subjects_dir": "."}
TWICE = {"raw": None, "recordings": {name: {"raw": "{subject}_raw.fif"} for name in "ab"}}


def study(folder, subjects, **changes):
    return write_everything(folder / "study.toml", study={"subjects": subjects}, **SMALL, **changes)


@pytest.fixture(scope="module")
def grown(tmp_path_factory):
    """The results of one subject on the template, who was then joined by two more."""
    folder = tmp_path_factory.mktemp("heads")
    write_recordings(folder, 3, 6, sfreq=64.0, every=12)
    assert not reader(hpcconn.run(study(folder, ["01"]), workers=0)).read_all(out.SKULL_MODEL)
    return hpcconn.run(study(folder, ["01", "02", "03"]), workers=0), folder


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, ["the template"] * 3),
        ({"anatomy": {"scale_template": True}}, ["the template"] * 3),
        ({"anatomy": OWN}, [None] * 3),
        ({"anatomy": OWN | {"without_mri": ["01", "03"]}}, ["the template", None, "the template"]),
        ({"anatomy": OWN | {"freesurfer": "one"}}, ["01"] * 3),
        ({"anatomy": OWN, "input": TWICE}, ["01", "02", "03"] * 2),
        ({"anatomy": OWN | {"freesurfer": "{subject}{recording}"}, "input": TWICE}, [None] * 6),
        ({"input": {"channels": "eeg"}}, [None] * 3),
    ],
)
def test_only_shared_heads_have_a_stored_solution(changes, expected, tmp_path):
    subjects = ["01", "02", "03"]
    for subject in subjects:
        (tmp_path / f"{subject}_raw.fif").touch()
    sections = {"study": {"subjects": subjects, "conditions": None}, **SMALL, **changes}
    planned = list(study_tasks(load_study(write_everything(tmp_path / "study.toml", **sections))))
    needs = [task.arguments.get("skull_model") for task in planned if task.stage == "forward"]
    assert [need and need.name[1] for need in needs] == expected
    solved = [task.name[1] for task in planned if task.stage == "skull-model"]
    assert sorted(solved) == sorted(set(filter(None, expected)))


def test_a_lead_field_is_reused_when_its_head_comes_to_be_shared(grown):
    computed = computed_last(grown[0])
    assert list(computed["stage"]).count("skull-model") == 1
    assert "01" not in set(computed.query("stage == 'forward'")["subject"])


@pytest.mark.parametrize("scale", [1.0, 0.9])
def test_a_shared_solution_gives_the_same_bytes_at_any_size(scale, grown, monkeypatch):
    stored, head = reader(grown[0]), cortex.head_files(None)
    template, sensors = stored.read(out.TEMPLATE), stored.read(out.SENSORS, "01")
    placed = dict(stored.read(out.COREGISTRATION, "01"), scale=scale)
    spacing, [solved] = stored.study.anatomy.skull_spacing, stored.read_all(out.SKULL_MODEL)
    arguments = template, sensors, head, head, placed, spacing, False
    alone = tasks.model_subject(*arguments)

    positions, normals = cortex.source_geometry(template["hemi"], template["vertex"], head.white)
    info, mesh = (
        read_header_bytes(sensors["info"]),
        (scale * solved["vertices"], solved["triangles"]),
    )
    expected = leadfields.compute_forward(
        info, sensors["channels"], placed["trans"], mesh, scale * positions, normals
    ).leadfield
    assert np.linalg.norm(alone["leadfield"] - expected) < 1e-6 * np.linalg.norm(expected)

    for module in (skull, leadfields):
        monkeypatch.delattr(module, "solve_one_layer")
    np.testing.assert_equal(tasks.model_subject(*arguments, skull_model=solved), alone)


def test_float32_is_stored_as_estimated_and_read_as_float64(grown):
    stored, settings = reader(grown[0]), load_study(grown[1] / "study.toml")
    model, dipoles, sensors = (
        stored.read(o, "01") for o in (out.FORWARD, out.DIPOLES, out.SENSORS)
    )
    check_study(settings, [])
    size = GridSize(len(dipoles["leadfield"]), 1)
    disk = {task.stage: task.disk for task in (*study_tasks(settings), *grid_tasks(settings, size))}
    for stage, output in (("forward", model), ("dipoles", dipoles)):
        assert output["leadfield"].dtype == np.float32
        assert disk[stage] == pytest.approx(sum(each.nbytes for each in output.values()), rel=0.03)
    assert disk["skull-model"] == stored.read_all(out.SKULL_MODEL)[0]["factors"].nbytes

    unchanged = {"transform": np.eye(len(sensors["channels"]))}
    assert tasks.leadfield(model, unchanged).dtype == np.float64
    inputs = FilterInputs(dipoles, None, None, sensors, "face", 0.05, False)
    assert inputs.dipoles["leadfield"].dtype == np.float64
