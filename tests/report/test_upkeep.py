"""When the report is written, kept and withdrawn."""

import os
import signal
import subprocess
import sys

import pytest

import hpcconn
from hpcconn import figures
from hpcconn.analyses.connectivity.bundles import search as bundles
from hpcconn.report import sections
from hpcconn.store.claim import Claim, holder
from hpcconn.store.folder import ResultsFolder
from tests.report.support import Report
from tests.support import command, write_study

ON = {"enabled": True}


def one_figure(page):
    page.figure(figures.null_distribution, caption="")


@pytest.fixture
def short(monkeypatch):
    """The report's sections, cut to one figure."""
    monkeypatch.setattr(sections, "SECTIONS", {"One": [one_figure]})
    monkeypatch.setattr(sections, "SUBJECT_PARTS", [])
    return sections.SECTIONS


@pytest.fixture
def run(resumed, short, cli):
    def call(report=ON, **changes):
        return cli("run", write_study(resumed, report=report, **changes), "--workers", 0)

    assert call()[0] == 0 and (resumed / "results" / "report.html").exists()
    return call


def no_report(folder):
    return not {"report.html", "figures"} & set(os.listdir(folder / "results"))


def test_a_rerun_neither_draws_nor_imports_matplotlib(run, resumed):
    before = (resumed / "results" / "report.html").stat()
    script = (
        "import hpcconn, sys; hpcconn.run(sys.argv[1], workers=0);"
        "sys.exit('matplotlib' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, resumed / "study.toml"], check=True)
    assert (resumed / "results" / "report.html").stat().st_mtime_ns == before.st_mtime_ns


def test_new_settings_redraw_and_disabling_withdraws(run, resumed):
    assert "Drawing" in run(statistics={"threshold": 6.0})[1]
    assert run({"enabled": False}, statistics={"threshold": 5.0})[0] == 0
    assert no_report(resumed)


def test_a_failed_run_leaves_no_old_report(run, resumed, cli, monkeypatch):
    monkeypatch.setattr(bundles, "choose_bundles", None)
    assert run(statistics={"threshold": 6.0})[0] == 1
    assert no_report(resumed)
    assert cli("report", resumed / "results")[0] == 0
    text = Report(resumed / "results").text
    assert "did not finish" in text and "needs work that is not finished" in text
    assert cli("export", resumed / "results", "--format", "tsv", "--to", resumed / "out")[0] == 1


@pytest.mark.parametrize("how", ["signal", "file"])
def test_a_stop_during_the_report(how, run, resumed, short):
    def stop(page):
        assert holder(ResultsFolder(resumed / "results"), 0)
        if how == "signal":
            signal.raise_signal(signal.SIGTERM)
        else:
            (resumed / "results" / "STOP").touch()

    short["Stop"] = [stop]
    assert run(statistics={"threshold": 6.0})[0] == 75
    assert not (resumed / "results" / "report.html").exists()
    assert not os.listdir(resumed / "results" / "running")
    del short["Stop"]
    code, printed = run(statistics={"threshold": 6.0})
    assert code == 0 and "0 tasks computed" in printed
    assert hpcconn.open_results(resumed / "results").complete
    assert Report(resumed / "results").figures == ["null_distribution"]


def test_the_users_files_stay(run, resumed, cli):
    folder = resumed / "results" / "figures"
    (folder / "mine.png").write_text("mine")
    (folder / "null-distribution.svg").write_text("edited")
    run(statistics={"threshold": 6.0})
    assert (folder / "mine.png").read_text() == "mine"
    assert (folder / "null-distribution.svg").read_text() == "edited"
    assert "null-distribution.2.png" in Report(resumed / "results").text

    (resumed / "results" / "report.html").write_text("mine")
    code, printed = run(statistics={"threshold": 7.0})
    assert code == 0 and "was not written by hpcconn" in printed
    assert cli("report", resumed / "results")[0] == 2
    assert (resumed / "results" / "report.html").read_text() == "mine"


def test_refused_while_a_run_holds_the_folder_or_for_another_folder(resumed, cli):
    with Claim(ResultsFolder(resumed / "results")):
        assert "in use" in cli("report", resumed / "results")[1]
    assert cli("report", resumed / "meg")[0] == 2


def test_by_mpi_ranks_with_no_home_no_display_and_a_hostile_matplotlibrc(resumed):
    # A file in the folder's place stops root too.
    (resumed / "home").touch()
    (resumed / "matplotlibrc").write_text("text.usetex: True\nbackend: TkAgg\n")
    hidden = ("DISPLAY", "MPLCONFIGDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME")
    environment = {k: v for k, v in os.environ.items() if k not in hidden}
    environment["HOME"] = str(resumed / "home")
    done = command("run", write_study(resumed, report=ON), ranks=2, env=environment, cwd=resumed)
    assert done.returncode == 0 and done.stderr.count("Drawing") == 1
    assert "Warning" not in done.stderr and "atplotlib" not in done.stderr.replace(str(resumed), "")
    assert "connectogram" in Report(resumed / "results").figures
