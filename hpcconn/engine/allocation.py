"""How many local workers fit: in a scheduler's job, in a cgroup, or on a shared machine."""

import math
import os
import re
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# Outside a job, the machine may be a login node.
MOST_OUTSIDE_A_JOB = 8

_PROCESS = Path("/proc/self")


def default_workers(bytes_each: float = 0) -> tuple[int, str]:
    """The number of workers, and what limits it."""
    from loky import cpu_count  # which honours the affinity mask

    scheduler, cpus, memory = _job()
    limits = [(cpus, f"the CPUs of this {scheduler} job")] if cpus else []
    limits.append((int(cpu_count()), "the cores that this process may use"))
    limits += [(quota, "the CPU quota of its cgroup") for quota in _cgroup_cpus()]
    if not cpus:
        limits.append((MOST_OUTSIDE_A_JOB, "the most outside a job"))
    if bytes_each:
        room = [(psutil.virtual_memory().available, "the free memory")]
        room += [(left, "the memory limit of its cgroup") for left in _cgroup_memory()]
        if memory:
            used = psutil.Process().memory_info().rss
            room.append((memory - used, f"the memory of this {scheduler} job"))
        limits += [(max(1, int(size / bytes_each)), what) for size, what in room]
    return min(limits, key=lambda limit: limit[0])


def is_in_memory(folder: str) -> bool:
    """Whether files in it count against a job's memory."""
    kinds = {Path(each.mountpoint): each.fstype for each in psutil.disk_partitions(all=True)}
    path = Path(folder).resolve()
    return next((kinds[at] for at in (path, *path.parents) if at in kinds), "") == "tmpfs"


def _number(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


def _bytes(name: str) -> int:
    """As PBS writes a size: 524288000 or 500mb."""
    found = re.fullmatch(r"(\d+)([kmgt]?)b?", os.environ.get(name, "").lower())
    return int(found[1]) * 1024 ** " kmgt".index(found[2] or " ") if found else 0


def _job() -> tuple[str, int, int]:
    """The scheduler, and the CPUs and bytes that it gave on this node; 0 where it does not say."""
    # Unlike the job's number, this is not set in the shell that salloc opens on a login node.
    if cpus := _number("SLURM_CPUS_ON_NODE"):
        megabytes = _number("SLURM_MEM_PER_NODE") or cpus * _number("SLURM_MEM_PER_CPU")
        return "Slurm", cpus, megabytes * 2**20
    if "PBS_JOBID" in os.environ:
        slots = []
        with suppress(OSError, KeyError):
            slots = Path(os.environ["PBS_NODEFILE"]).read_text().split()
        cpus = max(_number("NCPUS"), _number("PBS_NUM_PPN"), sum(map(_is_here, slots)))
        return "PBS", cpus, _bytes("PBS_RESC_MEM")
    if "LSB_JOBID" in os.environ:
        hosts = re.findall(r"(\S+) (\d+)", os.environ.get("LSB_MCPU_HOSTS", ""))
        cpus = sum(int(count) for host, count in hosts if _is_here(host))
        # A job's script runs on its first host. LSF's memory limit shows in the cgroup.
        return "LSF", cpus or (int(hosts[0][1]) if hosts else _number("LSB_DJOB_NUMPROC")), 0
    return "", 0, 0


def _is_here(host: str) -> bool:
    return host.partition(".")[0] == socket.gethostname().partition(".")[0]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroups, of version 1 or 2, and those above them, whose limits bind too."""
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", _read(_PROCESS / "mountinfo"), re.M
    )
    for controllers, group in re.findall(r"^\d+:(.*?):(.*)$", _read(_PROCESS / "cgroup"), re.M):
        for root, mounted_at, kind, options in mounts:
            if kind == "cgroup2":
                fits = not controllers
            else:
                fits = controller in controllers.split(",") and controller in options.split(",")
            if fits and Path(group).is_relative_to(root):
                inner = Path(group).relative_to(root)
                yield from (mounted_at / level for level in (inner, *inner.parents))


def _cgroup_cpus() -> Iterator[int]:
    for group in _cgroups("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = [word for name in files for word in _read(group / name).split()]
        if len(words) == 2 and all(map(str.isdecimal, words)):  # no limit is "max" or -1
            yield math.ceil(int(words[0]) / int(words[1]))


def _cgroup_memory() -> Iterator[int]:
    """Bytes left under each limit. Cached files give way, so they do not count as used."""
    for group in _cgroups("memory"):
        used = re.search(r"^(?:anon|total_rss) (\d+)", _read(group / "memory.stat"), re.M)
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            if (limit := _read(group / name).strip()).isdecimal():
                yield int(limit) - (int(used[1]) if used else 0)
