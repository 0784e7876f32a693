"""Each analysis is one folder and one record."""

import pkgutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import hpcconn
from hpcconn.analyses import ANALYSES
from hpcconn.pipeline.planner import Planner


@pytest.mark.parametrize("analysis", ANALYSES, ids=lambda analysis: analysis.name)
def test_a_record_lists_every_planner_of_its_folder(analysis):
    found = pkgutil.walk_packages(import_module(analysis.package).__path__, f"{analysis.package}.")
    members = [each for module in found for each in vars(import_module(module.name)).values()]
    planners = {each for each in members if isinstance(each, Planner)}
    assert set(map(analysis.load, analysis.planners)) == planners


def test_opening_results_imports_no_planner_and_no_matplotlib(finished):
    code = f"import sys, hpcconn; hpcconn.open_results({str(finished.path)!r}); print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "hpcconn.analyses.networks.results" in imported
    assert not {"hpcconn.pipeline.planner", "matplotlib"} & set(imported)


def test_no_folder_has_over_20_files():
    for package in Path(hpcconn.__file__).parent.rglob("__init__.py"):
        assert sum(path.is_file() for path in package.parent.iterdir()) <= 20, package.parent
