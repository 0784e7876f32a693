"""Other sites' habits, under a real Slurm. Where no study is needed, the job runs a toy."""

import os
import pty
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.engine.toy import TOY
from tests.support import HPCCONN, digests, write_study

SOURCE = Path(__file__).parents[2]
OPEN_MPI = {
    "MPI4PY_LIBMPI": "libmpi.so.40",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,tcp",  # the two nodes are one host, whose shared memory they would mix up
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_oob_tcp_if_include": "lo",
}


def require(program):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")


def toy_job(slurm, folder, kind, *options, command=TOY, mpi="pmi2", **variables):
    """The plain script, with `command` in the place of hpcconn. Returns the job and its log."""
    script = (SOURCE / "slurm/hpcconn.sbatch").read_text()
    script = script.replace("\nhpcconn=(hpcconn)", f"\nhpcconn=({shlex.join(command)})")
    (folder / "job").write_text(script.replace("\nmpi= ", f"\nmpi={mpi} "))
    words = ["sbatch", "--parsable", "--ntasks=2", *options, "job", folder / kind]
    job = slurm.run(*words, cwd=folder, env=os.environ | variables).strip()
    return job, (folder / f"hpcconn-{job}.log").read_text


def test_a_study_under_open_mpi_from_a_module_without_exported_variables(
    slurm, resumed, finished, cli
):
    require("mpiexec.openmpi")
    require("modulecmd")
    rounding = {name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")}
    variables = OPEN_MPI | rounding | {"PYTHONPATH": SOURCE}
    lines = [f"setenv {name} {{{value}}}" for name, value in variables.items()]
    (resumed / "site").write_text("\n".join(["#%Module", *lines]))
    settings = {"modules": [str(resumed / "site")], "options": ["--export=NONE", "--mem=4G"]}
    for stage in ("connectivity", "bundles"):
        shutil.rmtree(resumed / "results/data.zarr" / stage)
    printed = cli("submit", write_study(resumed, slurm=settings), "--tasks", 3, "--no-check")[1]
    job = printed.split("Submitted batch job ")[1].split()[0]
    code, log = slurm.finish(job), (resumed / f"hpcconn-{job}.log").read_text()
    assert code == "0:0", log
    assert "MPI: Open MPI, with srun --mpi=pmix" in log
    assert "Workers: 2 (MPI ranks" in log
    assert " 0 tasks computed" not in log
    assert digests(resumed / "results") == digests(finished.path)


@pytest.mark.long
def test_a_whole_study_under_open_mpis_own_launcher(folder, finished):
    require("mpiexec.openmpi")
    words = ["mpiexec.openmpi", "--oversubscribe", "-n", "3", *HPCCONN, "run", "study.toml"]
    subprocess.run(words, cwd=folder, env=os.environ | OPEN_MPI, check=True, timeout=300)
    assert digests(folder / "results") == digests(finished.path)


def test_a_job_that_finished_nothing_does_not_requeue(slurm, tmp_path):
    job, log = toy_job(slurm, tmp_path, "slow")
    slurm.wait((tmp_path / "began").exists)
    slurm.run("scancel", "--batch", "--signal=USR1", job)
    assert (slurm.finish(job), slurm.field(job, "Restarts")) == ("75:0", "0")
    assert re.search("nothing finished: stuck s01 needs longer.* a longer time", log())
    assert not list(tmp_path.glob(".hpcconn-*"))


def test_a_cancelled_job_does_not_requeue(slurm, tmp_path):
    """The ranks are killed as the job is cancelled, so they cannot say that it was no fault."""
    job, log = toy_job(slurm, tmp_path, "locked")
    slurm.wait((tmp_path / "began").exists)
    slurm.run("scancel", job)
    subprocess.run(["scancel", "--signal=KILL", f"{job}.0"], capture_output=True)
    slurm.wait(lambda: slurm.field(job, "JobState") not in ("RUNNING", "COMPLETING"))
    assert (slurm.field(job, "JobState"), "Requeueing" in log()) == ("CANCELLED", False)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "code", "said"),
    [
        ("locked", "75:0", "Stopped by the file"),
        ("coordinator-bug", "1:0", "crashed with KeyError"),
        ("coordinator-segfault", "139:0", "The run crashed"),
    ],
)
def test_the_job_calls_no_other_end_a_kill(kind, code, said, slurm, tmp_path):
    job, log = toy_job(slurm, tmp_path, kind)
    if kind == "locked":
        slurm.wait((tmp_path / "began").exists)
        (tmp_path / "results/STOP").touch()
    assert (slurm.finish(job), said in log(), "was killed" in log()) == (code, True, False), log()


@pytest.mark.long
def test_a_stop_file_gives_75_under_a_plain_srun(slurm, tmp_path):
    with subprocess.Popen(["srun", "--mpi=pmi2", "-n2", *TOY, "run", tmp_path / "deaf"]) as step:
        try:
            slurm.wait((tmp_path / "began").exists)
            (tmp_path / "results/STOP").touch()
            assert step.wait(60) == 75
        finally:
            step.kill()


def test_one_task_under_pmix_keeps_to_its_cpu(slurm, tmp_path):
    require("mpiexec.openmpi")
    words = ["srun", "--mpi=pmix", "-n1", *TOY, "run", tmp_path / "quick"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    assert "Workers: 1 (limited by the CPUs of this Slurm job" in done.stderr


def test_an_interactive_shell_runs_alone_and_can_start_ranks(slurm, tmp_path):
    toy = shlex.join(TOY)
    typed = (
        f"{toy} run --workers 0 a/quick 2>alone && "
        f"srun --overlap --mpi=pmi2 -n2 {toy} run b/quick 2>ranks </dev/null; exit\n"
    )
    keyboard, terminal = pty.openpty()
    words = ["srun", "--mpi=pmi2", "-n2", "--pty", "bash", "--norc"]
    with subprocess.Popen(words, stdin=terminal, stdout=terminal, cwd=tmp_path) as shell:
        try:
            os.read(keyboard, 1000)  # the prompt
            os.write(keyboard, typed.encode())
            assert shell.wait(60) == 0
        finally:
            shell.kill()
            os.close(keyboard)
            os.close(terminal)
    assert (tmp_path / "a/began").exists()
    assert "Workers: 1 (MPI ranks" in (tmp_path / "ranks").read_text()


def test_a_site_with_only_singularity(slurm, tmp_path):
    """A script that drops `exec IMAGE` stands for it."""
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/singularity").write_text('#!/bin/sh\nshift 2\nexec "$@"\n')
    (tmp_path / "bin/singularity").chmod(0o755)
    folders = [f for f in os.get_exec_path() if not shutil.which("apptainer", path=f)]
    path = os.pathsep.join([str(tmp_path / "bin"), *folders])
    command = ["apptainer", "exec", "image.sif", *TOY]
    job, log = toy_job(slurm, tmp_path, "quick", "--ntasks=1", command=command, PATH=path)
    assert slurm.finish(job) == "0:0", log()


def test_a_job_whose_mpi_cannot_start_does_not_ask_for_memory(slurm, tmp_path):
    job, log = toy_job(slurm, tmp_path, "quick", FI_PROVIDER="no-such-provider")
    assert slurm.finish(job) != "0:0"
    assert "The job ended while MPI was starting" in log()
    assert "more memory" not in log()
    assert not list(tmp_path.glob(".hpcconn-*"))


@pytest.mark.parametrize(
    ("cpus", "resources", "kept"),
    [("1", "cpu=4", False), ("", "cpu:4", False), ("4", "cpu=4", True)],
)
def test_srun_never_gets_two_counts_of_cpus(cpus, resources, kept, tmp_path):
    """Slurm 23.11 and later refuse that. A script stands for their srun."""
    (tmp_path / "srun").write_text('#!/bin/sh\necho "resources: $SLURM_TRES_PER_TASK."\n')
    (tmp_path / "srun").chmod(0o755)
    job = {"SLURM_CPUS_PER_TASK": cpus, "SLURM_TRES_PER_TASK": resources}
    environment = os.environ | job | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    words = ["bash", SOURCE / "slurm/hpcconn.sbatch", "study.toml"]
    printed = subprocess.check_output(words, cwd=tmp_path, env=environment, text=True)
    assert f"resources: {resources if kept else ''}." in printed


def test_mem_among_the_options_replaces_the_estimate(folder, cli):
    study = write_study(folder, slurm={"options": ["--mem=0"]})
    assert re.findall("#SBATCH (--mem.*)", cli("submit", study, "--dry-run")[1]) == ["--mem=0"]
    code, printed = cli("submit", study, "--dry-run", "--memory", "2G")
    assert (code, "--mem=0 among the options" in printed) == (2, True)


def test_a_named_plugin_is_kept(folder, cli):
    assert "\nmpi=\n" in cli("submit", folder / "study.toml", "--dry-run")[1]
    assert (
        "\nmpi=pmi2\n" in cli("submit", write_study(folder, slurm={"mpi": "pmi2"}), "--dry-run")[1]
    )


def test_submit_inside_singularity_runs_the_image(folder, cli, monkeypatch):
    monkeypatch.setenv("SINGULARITY_CONTAINER", "/images/hpcconn.sif")
    code, script = cli("submit", folder / "study.toml", "--dry-run")
    assert (code, sys.executable in script) == (0, False)
    assert re.search(r"\nhpcconn=\(apptainer exec --bind \S+ /images/hpcconn.sif hpcconn\)", script)


@pytest.mark.parametrize("how", ["named", "wildcard", "empty", "link", "output"])
def test_submit_inside_an_image_names_what_it_cannot_see(
    how, folder, tmp_path_factory, cli, monkeypatch
):
    monkeypatch.setenv("APPTAINER_CONTAINER", "/images/hpcconn.sif")
    unseen = tmp_path_factory.mktemp("mnt") if how == "empty" else Path("/not-bound/meg")
    if how == "link":
        (folder / "meg/s02-epo.fif").unlink()
        (folder / "meg/s02-epo.fif").symlink_to(unseen / "s02-epo.fif")
    elif how == "output":
        write_study(folder, study={"output": str(unseen)})
    else:
        pattern = "*/{subject}-epo.fif" if how == "wildcard" else "{subject}-epo.fif"
        write_study(folder, input={"epochs": f"{unseen}/{pattern}"})
    code, printed = cli("submit", folder / "study.toml", "--dry-run")
    assert (code, f"`--bind {unseen}`" in printed) == (2, True), printed
