"""What started this process, with how many others, and what it is told. No MPI is needed."""

import os
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Literal, NoReturn

import psutil

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_SLURM = "slurmstepd"
_LAUNCHERS = re.compile(rf"{_SLURM}|hydra_|(orted|prted|orterun|prterun|prte)$|mpiexec|mpirun")

# The command line's, once it leaves. An abort at exit hands it to the launcher.
exit_code: int | None = None


def leave(code: int) -> NoReturn:
    global exit_code
    exit_code = code
    sys.exit(code)


def _size_in(environment: Mapping[str, str]) -> int | None:
    sizes = (environment.get(name, "") for name in _SIZE_VARIABLES)
    return next((int(size) for size in sizes if size.isdecimal()), None)


def _lineage() -> list[psutil.Process]:
    """This process and its ancestors, up to the nearest launcher; empty if there is none."""
    line = [psutil.Process()]
    with suppress(psutil.Error):
        while parent := line[-1].parent():
            line.append(parent)
            if _LAUNCHERS.match(parent.name()):
                return line
    return []


def _is_srun() -> bool:
    with suppress(psutil.Error):
        return any(launcher.name() == _SLURM for launcher in _lineage()[-1:])
    return False


def _is_typed_in_a_job(environment: Mapping[str, str]) -> bool:
    """The shell of `srun --pty bash` has the variables of a rank, but what it starts is alone."""
    if "SLURM_PTY_PORT" not in environment:
        return False
    # An srun or mpiexec that is typed there hands that variable on to real ranks. A shell's
    # job differs from those in having a terminal and a separate process group.
    is_shell_job = psutil.Process().terminal() and os.getpgid(0) != os.getsid(0)
    return not _lineage() or bool(_is_srun() and is_shell_job)


def launched_ranks() -> int | None:
    """The launcher's count of ranks; 1 without a launcher, and None where only MPI can tell."""
    if _is_typed_in_a_job(os.environ):
        return 1
    return _size_in(os.environ) or (None if "PMIX_RANK" in os.environ else 1)


def hidden_ranks() -> int:
    """The count of ranks where a container's --cleanenv has removed the launcher's variables."""
    in_container = "APPTAINER_CONTAINER" in os.environ or "SINGULARITY_CONTAINER" in os.environ
    if not in_container or _size_in(os.environ) or not (line := _lineage()):
        return 1
    *_, task, launcher = line
    with suppress(psutil.Error):
        if size := _size_in(environment := task.environ()):
            return 1 if _is_typed_in_a_job(environment) else size
    # Apptainer 1.4 also clears the variables of its process. That leaves the ranks on this node.
    with suppress(psutil.Error):
        return sum(child.name() == task.name() for child in launcher.children())
    return 1


def mark(phase: Literal["starting", "working"], is_in_it: bool = True) -> None:
    """For cluster/hpcconn.sbatch: a file that stays if the run is cut short in this phase."""
    if (note := os.environ.get("HPCCONN_JOB_NOTE")) and os.environ.get("SLURM_PROCID") == "0":
        with suppress(OSError):
            if is_in_it:
                Path(f"{note}.{phase}").touch()
            else:
                os.unlink(f"{note}.{phase}")


def leave_note(code: int, n_done: int, unfinished: str) -> None:
    """For cluster/hpcconn.sbatch: after any abort, srun exits as if it had been killed."""
    if note := os.environ.get("HPCCONN_JOB_NOTE"):
        with suppress(OSError):
            Path(note).write_text(f"{code} {n_done} {unfinished}\n", "utf-8", "replace")
