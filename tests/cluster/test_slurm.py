import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import hpcconn
from hpcconn.config.slurm import SlurmSettings
from tests.support import AWKWARD_NAME, HPCCONN, digests, link_inputs, write_study

PLAIN_SCRIPT = Path(__file__).parents[2] / "slurm/hpcconn.sbatch"


def submitted(cli, *arguments):
    code, printed = cli("submit", *arguments)
    assert code == 0, printed
    return printed.split("Submitted batch job ")[1].split()[0]


def test_a_job_on_two_nodes_is_warned_requeues_and_finishes(slurm, group, finished, tmp_path, cli):
    folder = tmp_path / AWKWARD_NAME
    link_inputs(group, folder)
    job = submitted(cli, write_study(folder, slurm={"tasks": 8, "partition": "test"}), "--tasks", 3)
    slurm.warn(job, folder / "results")
    slurm.restart(job)
    assert slurm.finish(job) == "0:0"
    assert (slurm.field(job, "NumNodes"), slurm.field(job, "Restarts")) == ("2", "1")
    log = (folder / f"hpcconn-{job}.log").read_text()
    assert "Requeueing (1 of at most 10)" in log
    assert " 0 reused" not in log
    assert digests(folder / "results") == digests(finished.path)
    assert set(os.listdir(folder)) == {
        "meg",
        "subjects",
        "study.toml",
        "results",
        f"hpcconn-{job}.log",
    }


@pytest.mark.long
@pytest.mark.parametrize(
    "words", [["sweep", "--vary", "spectra.seed=1,2"], ["sensitivity", "--links", "4"]]
)
def test_a_job_runs_an_extra_through_a_requeue(slurm, folder, cli, words):
    job = submitted(cli, folder / "study.toml", "--tasks", 3, "--", *words)
    slurm.warn(job, folder / "results")
    slurm.restart(job)
    assert slurm.finish(job) == "0:0"
    table = getattr(hpcconn.open_results(folder / "results"), words[0])()
    assert len(table) >= 3


@pytest.mark.long
def test_requeues_are_bounded(slurm, folder, cli):
    job = submitted(cli, folder / "study.toml", "--tasks", 2, "--max-requeues", 0, "--no-check")
    slurm.warn(job, folder / "results")
    assert slurm.finish(job) == "75:0"
    assert "Submit again to resume" in (folder / f"hpcconn-{job}.log").read_text()


def test_the_plain_script(slurm, resumed):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    words = ["sbatch", "--parsable", "--ntasks=2", PLAIN_SCRIPT, "study.toml"]
    job = slurm.run(*words, cwd=resumed, env=environment).strip()
    assert slurm.finish(job) == "0:0"
    assert "0 tasks computed" in (resumed / f"hpcconn-{job}.log").read_text()


def test_a_wrong_mpi_plugin_is_refused(slurm, folder):
    words = ["srun", "--mpi=none", "-n", "2", *HPCCONN, "run", folder / "study.toml"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert (done.returncode, "separate one-rank MPI worlds" in done.stderr) == (2, True)
    assert not (folder / "results").exists()


def kill_rank(folder, rank):
    """The ranks are children of this test's own Slurm, and name this test's own study file."""
    for process in psutil.process_iter(["cmdline"]):
        words = process.info["cmdline"] or [""]
        ours = words[0] == sys.executable and str(folder / "study.toml") in words
        if ours and process.environ().get("PMI_RANK") == str(rank):
            process.kill()


@pytest.mark.parametrize("rank", [0, 1])
def test_a_dead_rank_does_not_hang_a_plain_srun(rank, slurm, folder):
    words = ["srun", "--mpi=pmi2", "-n", "2", *HPCCONN, "run", folder / "study.toml"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as step:
        try:
            slurm.wait((folder / "results/journal.log").exists)
            kill_rank(folder, rank)
            printed = step.communicate(timeout=60)[1]
        finally:
            step.kill()
    assert (step.returncode != 0, "out of memory" in printed) == (True, True)


@pytest.mark.long
def test_a_killed_job_requeues_itself_onto_the_same_node(slurm, folder, finished, cli):
    job = submitted(cli, folder / "study.toml", "--tasks", 2, "--no-check")
    slurm.wait((folder / "results/journal.log").exists)
    kill_rank(folder, 1)
    slurm.restart(job)
    assert slurm.finish(job) == "0:0"
    assert digests(folder / "results") == digests(finished.path)


def test_users_text_stays_text_in_the_script(tmp_path, cli):
    folder = tmp_path / AWKWARD_NAME
    (folder / "subjects").mkdir(parents=True)
    study = write_study(folder, slurm={"image": "my $image.sif", "modules": ["a b", "$(c)"]})
    code, script = cli("submit", study, "--dry-run", "--account", 'x" --wrap="y')
    assert code == 0
    assert '#SBATCH --account="x\\" --wrap=\\"y"\n' in script
    shown = (
        script.split("# The job itself")[0]
        + 'printf "%s\\n" "$study" "${modules[@]}" "${hpcconn[@]}"'
    )
    values = subprocess.check_output(["bash", "-c", shown], cwd=folder, text=True).splitlines()
    assert values[:3] == [str(study), "a b", "$(c)"]
    assert values[-2:] == [str(folder / "my $image.sif"), "hpcconn"]
    assert sorted(os.listdir(folder)) == ["study.toml", "subjects"]


@pytest.mark.parametrize(
    ("option", "value"), [("--time", "2h"), ("--memory", "4"), ("--partition", "a\n#SBATCH b")]
)
def test_bad_options_are_named(option, value, tmp_path, cli):
    code, printed = cli("submit", write_study(tmp_path), "--dry-run", option, value)
    assert (code, f"{option}: " in printed) == (2, True)


def test_time_limits_are_read_as_sbatch_reads_them():
    texts = ["5", "5:30", "1:02:03", "1-2", "1-2:03", "1-0:0:9"]
    assert [SlurmSettings(time=t).seconds for t in texts] == [300, 330, 3723, 93600, 93780, 86409]
