"""Hosts on one machine, each with its own network, name, processes and shared memory.

h0 is the login node, Slurm's controller and the file server. The others mount its shared folder
over sshfs, at the same path. No route leads out of their network.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from tests.engine.toy import wait_for

COMPUTE = ("h1", "h2", "h3", "h4")
_PROGRAMS = ("ip", "unshare", "nsenter", "socat", "sshfs", "slurmctld", "slurmd", "munged")
_SFTP_SERVER = "/usr/lib/openssh/sftp-server"
_FILES_PORT, _SHELL_PORT = 2049, 2222
# As NFS does, a host remembers names and attributes, also that a name was missing.
_CACHES = "dir_cache=no,auto_cache,attr_timeout=3,entry_timeout=3,negative_timeout=1"

_BOOT = f"""
hostname "$1"
mount -t tmpfs none /dev/shm
[ "$1" = h0 ] || mount -t tmpfs none "$2/shared"  # or it would show through once sshfs ends
mount --bind "$2/hosts" /etc/hosts
mount --bind "$2/nsswitch.conf" /etc/nsswitch.conf
socat TCP-LISTEN:{_SHELL_PORT},bind="$1",fork,reuseaddr EXEC:/bin/sh,nofork,stderr &
touch "$2/$1.up"
read -r _  # until the process that made the host is gone
"""
# For mpiexec, in the place of ssh
_REMOTE_SHELL = f"""#!/bin/sh
host=$1
shift
echo "exec $*" | exec socat -t 3600 - "TCP:$host:{_SHELL_PORT}"
"""
# What any throwaway Slurm needs
SLURM_BASICS = """
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
MailProg=/bin/true
"""
# The times are short, so that a lost node costs a test seconds.
_SLURM = """
ClusterName=hosts
SlurmctldHost=h0
AuthInfo=socket={state}/munge.sock,cred_expire=6
StateSaveLocation={state}
SlurmdSpoolDir={state}/spool-%n
SlurmctldPidFile={state}/controller.pid
SlurmdPidFile={state}/%n.pid
SlurmctldLogFile={state}/controller.log
SlurmdLogFile={state}/%n.log
SlurmdTimeout={node_timeout}
KillWait=5
NodeName=h[1-4] CPUs=2 RealMemory=16000
PartitionName=test Nodes=ALL Default=YES State=UP
"""


def obstacle():
    """Why hosts cannot be made here; "" if they can."""
    if not all(map(shutil.which, (*_PROGRAMS, _SFTP_SERVER))):
        return "needs Debian's iproute2, socat, sshfs, openssh-sftp-server, slurm-wlm and munge"
    probe = subprocess.run(["unshare", "--net", "--mount", "--pid", "true"], capture_output=True)
    if os.geteuid() or probe.returncode or not os.access("/dev/fuse", os.W_OK):
        return "needs root, namespaces and FUSE"
    return ""


def _address(host):
    return f"10.28.0.{10 + int(host[1:])}"


class Hosts:
    def __init__(self, state):
        self.state, self.shared = state, state / "shared"
        self.has_slurm = False
        self._booted = {}
        self._environment = os.environ | {"SLURM_CONF": str(state / "slurm.conf")}
        self._environment.pop("FI_TCP_IFACE", None)  # which the Slurm on one host sets

    def start(self, host, *words, variables=None, cwd="/", **options):
        enter = ["nsenter", "--all", f"--target={self._first_process(host).pid}", f"--wdns={cwd}"]
        environment = self._environment | (variables or {})
        return subprocess.Popen(
            [*enter, *words], stdin=subprocess.DEVNULL, env=environment, text=True, **options
        )

    def run(self, host, *words, **options):
        """What the command prints. A daemon that it starts must leave that stream."""
        with self.start(host, *words, stdout=subprocess.PIPE, **options) as process:
            printed = process.communicate(timeout=120)[0]
        assert process.returncode == 0, words
        return printed.strip()

    def mpiexec(self, *names):
        """The words that start a rank on each of these hosts."""
        launcher = ["-launcher", "rsh", "-launcher-exec", str(self.state / "remote-shell")]
        places = ["-hosts", ",".join(names), "-n", str(len(names))]
        return [str(Path(sys.executable).with_name("mpiexec")), *launcher, *places]

    def cut(self, host):
        """Every packet is lost, and nobody is told."""
        self._ip("switch", "link", "set", host, "nomaster")

    def freeze(self, host):
        self._signal(host, signal.SIGSTOP)

    def hang_mount(self, host):
        self._signal(host, signal.SIGSTOP, only="sshfs")

    def die(self, host):
        self.cut(host)
        self._power_off(host)

    def mend(self, host):
        """Undo a cut, a freeze or a hung mount."""
        self._ip("switch", "link", "set", host, "master", "bridge")
        if host in self._booted:
            self._signal(host, signal.SIGCONT)

    def reboot(self, host):
        self._power_off(host)
        if self.has_slurm:  # or its last job would linger for a minute
            self.run("h0", "scontrol", "update", f"NodeName={host}", "State=DOWN", "Reason=reboot")
        self.mend(host)
        self._boot(host)

    def start_slurm(self, node_timeout=300):
        (self.state / "slurm.conf").write_text(
            SLURM_BASICS + _SLURM.format(state=self.state, node_timeout=node_timeout)
        )
        (self.state / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        self.run("h0", "mungekey", "--create", f"--keyfile={self.state}/munge.key")
        kinds = ("key", "pid", "seed", "log")
        files = [f"--{kind}-file={self.state}/munge.{kind}" for kind in kinds]
        self.run("h0", "munged", "--force", f"--socket={self.state}/munge.sock", *files)
        self.run("h0", "slurmctld", "-c")
        self.has_slurm = True
        for host in COMPUTE:
            self.run(host, "slurmd")
        self.wait_until_idle()

    def wait_until_idle(self):
        def is_idle():
            time.sleep(0.3)
            return self.run("h0", "sinfo", "--noheader", "--format=%D %t") == "4 idle"

        wait_for(is_idle, 200)

    def job(self, number, field):
        shown = self.run("h0", "scontrol", "show", "job", number)
        return shown.split(f" {field}=")[1].split()[0]

    def _namespace(self, host):
        return f"{self.state.name}-{host}"

    def _ip(self, host, *words):
        subprocess.run(["ip", "-n", self._namespace(host), *words], check=True)

    def _first_process(self, host):
        return self._booted[host].children()[0]

    def _signal(self, host, number, only=None):
        namespace = os.readlink(f"/proc/{self._first_process(host).pid}/ns/pid")
        for process in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                is_there = os.readlink(f"/proc/{process.pid}/ns/pid") == namespace
                if is_there and only in (None, process.name()):
                    process.send_signal(number)

    def _boot(self, host):
        (self.state / f"{host}.up").unlink(missing_ok=True)
        words = ["ip", "netns", "exec", self._namespace(host), "unshare", "--mount", "--uts"]
        words += ["--ipc", "--pid", "--mount-proc", "--kill-child", "bash", "-c", _BOOT]
        with open(self.state / "console.log", "a") as console:
            streams = {"stdin": subprocess.PIPE, "stdout": console, "stderr": console}
            self._booted[host] = psutil.Popen([*words, "boot", host, self.state], **streams)
            wait_for((self.state / f"{host}.up").exists)
            if host == "h0":
                listen = f"TCP-LISTEN:{_FILES_PORT},bind=h0,fork,reuseaddr,nodelay"
                server = ["setsid", "--fork", "socat", listen, f"EXEC:{_SFTP_SERVER},nofork"]
                self.start(host, *server, stdout=console, stderr=console).wait()
                return
            options = f"directport={_FILES_PORT},{_CACHES}"
            mount = ["sshfs", "-o", options, f"h0:{self.shared}", self.shared]
            wait_for(lambda: not self.start(host, *mount, stdout=console, stderr=console).wait())
        if self.has_slurm:
            (self.state / f"{host}.pid").unlink(missing_ok=True)
            self.run(host, "slurmd", "-b", "-c")

    def _power_off(self, host):
        if host in self._booted:
            self._first_process(host).kill()
            self._booted.pop(host).communicate()

    def _connect(self, stack):
        for host in ("switch", "h0", *COMPUTE):
            subprocess.run(["ip", "netns", "add", self._namespace(host)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", self._namespace(host)])
        self._ip("switch", "link", "add", "bridge", "up", "type", "bridge")
        for host in ("h0", *COMPUTE):
            cable = ["type", "veth", "peer", "eth0", "netns", self._namespace(host)]
            self._ip("switch", "link", "add", host, "up", "master", "bridge", *cable)
            self._ip(host, "address", "add", f"{_address(host)}/24", "dev", "eth0")
            for interface in ("lo", "eth0"):
                self._ip(host, "link", "set", interface, "up")
            stack.callback(self._power_off, host)
            self._boot(host)


@contextmanager
def made_hosts():
    with ExitStack() as stack:
        # A socket's path must be short.
        state = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hosts", dir="/tmp")))
        names = [f"{_address(host)} {host}\n" for host in ("h0", *COMPUTE)]
        (state / "hosts").write_text("".join(["127.0.0.1 localhost\n", *names]))
        (state / "nsswitch.conf").write_text("hosts: files\npasswd: files\ngroup: files\n")
        (state / "remote-shell").write_text(_REMOTE_SHELL)
        (state / "remote-shell").chmod(0o755)
        hosts = Hosts(state)
        hosts.shared.mkdir()
        hosts._connect(stack)
        yield hosts
