"""A throwaway Slurm of two nodes on the loopback address."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.cluster.hosts import SLURM_BASICS

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
FirstJobId={first_job}
AuthType=auth/munge
CredType=cred/munge
AuthInfo=socket={folder}/munge.sock
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool-%n
TmpFS={folder}/tmp-%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
NodeName=n1 NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[1]} CPUs=2 RealMemory=16000
NodeName=n2 NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[2]} CPUs=2 RealMemory=16000
PartitionName=test Nodes=ALL Default=YES State=UP
"""


class Slurm:
    def run(self, *words, **options):
        return subprocess.run(words, capture_output=True, text=True, check=True, **options).stdout

    def wait(self, condition, seconds=150):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, self.run("scontrol", "show", "job")
            time.sleep(0.1)

    def field(self, job, name):
        return self.run("scontrol", "show", "job", job).split(f" {name}=")[1].split()[0]

    def finish(self, job):
        self.wait(lambda: self.field(job, "JobState") in ("COMPLETED", "FAILED"))
        return self.field(job, "ExitCode")

    def warn(self, job, results):
        """Send the time limit's warning once the run has finished some task."""
        journal = results / "journal.log"

        def has_begun():
            assert self.field(job, "JobState") != "FAILED"
            return journal.exists() and b'["current"' in journal.read_bytes()

        self.wait(has_begun)
        self.run("scancel", "--batch", "--signal=USR1", job)

    def restart(self, job):
        self.wait(lambda: self.field(job, "JobState") in ("PENDING", "COMPLETED", "FAILED"))
        assert self.field(job, "JobState") == "PENDING"
        time.sleep(2)  # a node refuses credentials from the second in which it revoked the job's
        self.run("scontrol", "update", f"JobId={job}", "StartTime=now")


def free_ports(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [one.getsockname()[1] for one in sockets]


@pytest.fixture(scope="session")
def slurm():
    if os.geteuid() or not all(map(shutil.which, ("slurmctld", "slurmd", "munged"))):
        pytest.skip("needs root, and Debian's slurm-wlm and munge")
    with ExitStack() as stack:
        # A socket's path must be short.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        first_job = int(time.time()) % 10**6 * 50 + 1  # job numbers must not repeat on one host
        (folder / "slurm.conf").write_text(
            SLURM_BASICS
            + CONFIGURATION.format(folder=folder, ports=free_ports(3), first_job=first_job)
        )
        stack.enter_context(pytest.MonkeyPatch.context()).setenv(
            "SLURM_CONF", f"{folder}/slurm.conf"
        )
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("FI_TCP_IFACE", "lo")
        log, cluster = stack.enter_context(open(folder / "daemons.log", "w")), Slurm()

        def start(*words):
            daemon = subprocess.Popen(words, stdout=log, stderr=log)
            stack.callback(daemon.wait, 60)
            stack.callback(daemon.terminate)

        cluster.run("mungekey", "--create", f"--keyfile={folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.sock", *files)
        cluster.wait((folder / "munge.sock").exists)
        start("slurmctld", "-D", "-c")
        for node in ("n1", "n2"):
            (folder / f"tmp-{node}").mkdir()  # PMIx needs one for each node
            start("slurmd", "-D", "-N", node)
        cluster.wait(lambda: cluster.run("sinfo", "-h", "-o", "%D %t").strip() == "2 idle", 60)
        yield cluster
        print((folder / "daemons.log").read_text())  # shown when a test fails
        cluster.run("scancel", "--user=root")
        cluster.wait(lambda: not cluster.run("squeue", "-h").strip(), 60)
