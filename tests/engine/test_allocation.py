"""The default number of workers, on a made-up node of 128 cores and 500 GB."""

import os
import socket
from types import SimpleNamespace

import loky
import psutil
import pytest

from hpcconn.engine import allocation
from hpcconn.engine.allocation import default_workers
from hpcconn.engine.mpi import World
from hpcconn.engine.session import open_session
from hpcconn.engine.task import Task
from hpcconn.store.folder import ResultsFolder
from tests.engine.test_deaths import process_id

GB = 2**30
HERE = socket.gethostname()


@pytest.fixture
def node(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(loky, "cpu_count", lambda: 128)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=500 * GB))
    monkeypatch.setattr(allocation, "_PROCESS", tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("variables", "count", "limit"),
    [
        ("", 8, "outside a job"),
        ("SLURM_JOB_ID=1,SLURM_NTASKS=64", 8, "outside a job"),  # salloc on a login node
        ("NCPUS=40", 8, "outside a job"),
        ("SLURM_CPUS_ON_NODE=24", 24, "CPUs of this Slurm job"),
        ("SLURM_CPUS_ON_NODE=256", 50, "free memory"),
        ("SLURM_CPUS_ON_NODE=24,SLURM_MEM_PER_NODE=0", 24, "CPUs of this Slurm job"),
        ("SLURM_CPUS_ON_NODE=24,SLURM_MEM_PER_NODE=39000", 3, "memory of this Slurm job"),
        ("SLURM_CPUS_ON_NODE=24,SLURM_MEM_PER_CPU=2048", 4, "memory of this Slurm job"),
        ("SLURM_CPUS_ON_NODE=24,SLURM_MEM_PER_NODE=100", 1, "memory of this Slurm job"),
        ("PBS_JOBID=1,NCPUS=12", 12, "PBS"),
        ("PBS_JOBID=1,PBS_NUM_PPN=10", 10, "PBS"),
        ("PBS_JOBID=1,NCPUS=1,PBS_NODEFILE={node}/nodes", 3, "PBS"),
        (f"PBS_JOBID=1,NCPUS=12,PBS_RESC_MEM={29 * GB}", 2, "memory of this PBS job"),
        ("PBS_JOBID=1,NCPUS=12,PBS_RESC_MEM=45gb", 4, "memory of this PBS job"),
        (f"LSB_JOBID=1,LSB_DJOB_NUMPROC=30,LSB_MCPU_HOSTS=other 19 {HERE} 11 ", 11, "LSF"),
        ("LSB_JOBID=1,LSB_DJOB_NUMPROC=30", 30, "LSF"),
    ],
)
def test_the_job_sets_the_count(variables, count, limit, node):
    (node / "nodes").write_text(f"{HERE}\n" * 3 + "other\n" * 5)
    os.environ.update(pair.split("=") for pair in variables.format(node=node).split(",") if pair)
    found, why = default_workers(10 * GB)
    assert (found, limit in why) == (count, True)


@pytest.mark.parametrize(
    ("version", "files", "count"),
    [
        (2, {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        (2, {"job/memory.max": 6 * GB, "job/memory.stat": f"anon {GB}\nfile {4 * GB}"}, 5),
        (2, {"job/step/memory.max": "max", "job/step/memory.high": 2 * GB}, 2),
        (2, {"other/cpu.max": "100000 100000"}, 8),
        (1, {"job/cpu.cfs_quota_us": 400000, "job/cpu.cfs_period_us": 100000}, 4),
        (1, {"job/cpu.cfs_quota_us": -1, "job/cpu.cfs_period_us": 100000}, 8),
        (1, {"job/memory.limit_in_bytes": 3 * GB, "job/step/memory.limit_in_bytes": 2**63}, 3),
    ],
)
def test_a_cgroup_or_one_above_it_sets_the_count(version, files, count, node):
    kind, controllers = ("cgroup2", "") if version == 2 else ("cgroup", "cpu,cpuacct,memory")
    # As in a container, the mount shows only a part of the tree.
    (node / "mountinfo").write_text(f"3 2 0:9 /site {node}/tree rw - {kind} x rw,{controllers}\n")
    (node / "cgroup").write_text(f"{2 - version}:{controllers}:/site/job/step\n")
    for name, content in files.items():
        (node / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        (node / "tree" / name).write_text(f"{content}\n")
    assert default_workers(GB)[0] == count


def test_the_affinity_mask_sets_the_count(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "64")
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert default_workers()[0] == 1
    finally:
        os.sched_setaffinity(0, cores)


@pytest.mark.parametrize(("named", "expected"), [(None, 1), (2, 2)])
def test_only_a_default_number_of_workers_is_fitted_to_the_inputs(named, expected, tmp_path):
    tasks = [Task(("id", number), process_id, {"_": number}) for number in range(6)]
    with open_session(ResultsFolder(tmp_path), World(), named, None) as session:
        session.fit_workers(lambda: 1e15)
        session.begin({}).run(lambda: tasks)
        ids = {session.journal.open(record)["value"] for record in session.journal.current.values()}
    assert len(ids) == expected
