"""Studies on several hosts, one of which fails. `campaign` runs many more such trials."""

import os
import shutil

import pytest

from tests.cluster import paced
from tests.cluster.campaign import NODE_TIMEOUT, PACED, Mpiexec, Trial, disturbed, judged
from tests.cluster.hosts import made_hosts, obstacle
from tests.engine.toy import wait_for
from tests.store import toy
from tests.support import HPCCONN, digests, write_study

LONG = pytest.mark.long


@pytest.fixture(scope="module")
def hosts():
    if why := obstacle():
        pytest.skip(why)
    with made_hosts() as made:
        made.start_slurm(10 * NODE_TIMEOUT)  # so that Slurm does not step in first
        yield made


@pytest.fixture
def root(hosts, tmp_path):
    return hosts.shared / tmp_path.name


def test_a_study_on_three_hosts_ends_without_the_one_that_is_cut_off(hosts, root, group, finished):
    shutil.copytree(group, root)  # with the finished results
    for stage in ("filters", "connectivity", "bundles"):
        shutil.rmtree(root / "results/data.zarr" / stage)

    def is_h2_at_work():
        busy = (root / "results/running").glob("busy-h2-*")
        return any(file.read_text().startswith("filters") for file in busy)

    trial, study = Trial("slurm", "cut", rank=1), write_study(root)
    code, printed, _ = disturbed(hosts, trial, study, HPCCONN, is_h2_at_work, silence=10)
    assert code == 0, printed
    assert "on h2 has given no sign for 10 s. It goes to another worker." in printed
    assert "Ending without the silent ranks on h2." in printed
    assert "Requeueing" not in printed
    assert "memory" not in printed
    assert digests(root / "results") == digests(finished.path)
    assert not list(root.glob(".hpcconn-*"))


@pytest.mark.parametrize(
    "trial",
    [
        Trial("mpiexec", "hang_mount", rank=2, ranks_a_host=2),
        Trial("mpiexec", "die"),
        Trial("mpiexec", "freeze", after=2, mended_after=7),
        Trial("slurm", "rank"),
        pytest.param(Trial("slurm", "hang_mount"), marks=LONG),
        pytest.param(Trial("slurm", "hang_mount", rank=0, mended_after=20), marks=LONG),
    ],
    ids=lambda trial: f"{trial.launcher}-{trial.fault}-{trial.rank}",
)
def test_a_fault_needs_no_person(trial, hosts, root):
    verdict, printed, _ = judged(hosts, trial, root)
    assert verdict in ("right, in one run", "right, after a requeue"), printed


@pytest.mark.parametrize(
    ("lost", "said"),
    [
        (["h1", "h2"], "No worker answers, on h1, h2."),
        pytest.param(["h3"], "The coordinator has fallen silent", marks=LONG),
    ],
    ids=["workers", "coordinator"],
)
def test_a_run_that_cannot_go_on_ends_and_resumes(lost, said, hosts, root):
    toy.write_inputs(root)
    variables = {"HPCCONN_SILENCE_SECONDS": "3"}
    job = Mpiexec(hosts, PACED, root / "study", 1, variables, names=("h3", "h1", "h2"))
    wait_for(lambda: len(paced.calls(root)) > 4)
    try:
        for host in lost:
            hosts.cut(host)
        wait_for(lambda: job.exit_code() is not None, 120)
    finally:
        for host in lost:
            hosts.reboot(host)
        hosts.wait_until_idle()
    assert (job.exit_code(), said in job.log.read_text()) == (75, True), job.log.read_text()
    toy.run(root)
    assert toy.results(root) == toy.undisturbed()
    assert not [name for name in os.listdir(toy.folder(root).scratch) if name[0] != "."]


def test_a_host_whose_mount_hangs_from_the_start_is_left_out(hosts, root):
    toy.write_inputs(root)
    hosts.hang_mount("h1")
    try:
        job = Mpiexec(hosts, PACED, root / "study", 1, {"HPCCONN_SILENCE_SECONDS": "3"})
        wait_for(lambda: job.exit_code() is not None, 120)
    finally:
        hosts.mend("h1")
    assert (job.exit_code(), "hangs on h1." in job.log.read_text()) == (0, True)
    assert toy.results(root) == toy.undisturbed()
