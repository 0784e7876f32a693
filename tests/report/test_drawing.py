"""Drawing the report's figures, and what it leaves in the results folder."""

import os
import re
import signal
import subprocess
import sys

import pytest

from hpcconn import figures
from hpcconn.analyses.connectivity.bundles import figures as findings
from hpcconn.report import sections
from hpcconn.store.folder import DRAWINGS
from tests.report.support import Report
from tests.support import write_study

ON = {"report": {"enabled": True}, "evoked": {"enabled": False}}
ONE = {"coupling": ["coupled", "uncoupled"]}


def few_figures(page):
    page.figure(figures.csd_matrices, "s01", "coupled", caption="")
    for contrast in page.results.contrasts:
        page.figure(figures.null_distribution, contrast, caption="")


@pytest.fixture
def run(resumed, cli, monkeypatch):
    monkeypatch.setattr(sections, "SECTIONS", {"Few": [few_figures]})
    monkeypatch.setattr(sections, "SUBJECT_PARTS", [])

    def call(**statistics):
        study = write_study(resumed, statistics={"contrasts": ONE, **statistics}, **ON)
        code, printed = cli("run", study, "--workers", 0)
        assert code == 0, printed

    return call


def test_figures_follow_the_settings_and_clean_frees_only_leftovers(run, resumed, cli):
    results = resumed / "results"
    run()
    run(alpha=0.04)
    assert "alpha = 0.04" in (results / "figures/null-distribution_coupling.svg").read_text()

    staging, name = results / "figures" / ".hpcconn-k1ll3d_0", "a" * 32
    staging.mkdir()
    (results / DRAWINGS).mkdir()
    left = [staging / "a.svg", results / f"figures/{name}.part", results / DRAWINGS / f"{name}.zip"]
    mine = [results / DRAWINGS / "mine.zip", results / "figures" / ".hpcconn-notes"]
    for path in left + mine:
        path.write_text("text")
    assert re.search(r"\(figures\)\W+1\b", cli("clean", results)[1])
    assert not any(map(os.path.exists, [staging, *left])) and all(map(os.path.exists, mine))


def test_a_failing_figure_costs_no_other_and_is_tried_again(run, resumed, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(findings, "_draw_null", lambda *_: 1 / 0)
        run()
    report = Report(resumed / "results")
    assert "division by zero" in report.text and report.figures == ["csd_matrices"]
    run()
    assert Report(resumed / "results").figures == ["csd_matrices", "null_distribution"]


KILLED_AT_THE_SECOND_FIGURE = """
import os, signal, sys, hpcconn
from hpcconn.analyses.connectivity.bundles import figures
from hpcconn.report import sections
from tests.report.test_drawing import few_figures

sections.SECTIONS, sections.SUBJECT_PARTS = {"Few": [few_figures]}, []
figures._draw_null = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
hpcconn.run(sys.argv[1], workers=0)
"""


@pytest.mark.long
def test_a_run_that_was_killed_while_drawing_leaves_nothing_behind(run, resumed, cli):
    study = write_study(resumed, statistics={"contrasts": ONE}, **ON)
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_THE_SECOND_FIGURE, study])
    assert killed.returncode == -signal.SIGKILL
    assert cli("clean", study)[0] == 0
    assert cli("report", study)[0] == 0
    assert not list((resumed / "results").rglob("*.part"))
