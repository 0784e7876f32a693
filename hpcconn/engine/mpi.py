"""The one module that imports mpi4py, and only under a launcher. Rank 0 coordinates."""

import fcntl
import os
import re
import socket
import stat
import sys
import termios
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from hpcconn.engine import activity, launcher, network, roll_call, signals
from hpcconn.engine.pool import Pool
from hpcconn.engine.signals import Flags
from hpcconn.errors import HpcconnError, InputError
from hpcconn.store.folder import ResultsFolder

if TYPE_CHECKING:
    from mpi4py import MPI

_LINGER_SECONDS = 3.0
_OUTPUT_SECONDS = 10.0
_REMEDY = (
    "Give srun the plugin of your MPI library (--mpi=pmi2 for MPICH and Intel MPI, --mpi=pmix for "
    "Open MPI), use the mpiexec of the library that mpi4py loads, and start Apptainer without "
    "--cleanenv or --containall."
)


class World:
    """The ranks that run this command together. One, without a launcher."""

    def __init__(self, expected: int | None = None) -> None:
        if expected != 1 and (hidden := launcher.hidden_ranks()) > 1:
            time.sleep(_LINGER_SECONDS)  # so that slower ranks still count this one
            raise InputError(
                f"At least {hidden} ranks were started, but the container hides the launcher's "
                "variables, so each would run the whole study. Start Apptainer or Singularity "
                "without --cleanenv."
            )
        launched = launcher.launched_ranks()
        self.size, self.rank = 1, 0
        self._told_workers = False
        if launched != 1 or (expected or 1) > 1:
            self._communicator = _world_communicator()
            self.size, self.rank = self._communicator.size, self._communicator.rank
        if self.size == 1 and (count := max(launched or 1, expected or 1)) > 1:
            raise InputError(
                f"{count} ranks were expected, but they started as separate one-rank MPI worlds, "
                f"and each would run the whole study. {_REMEDY}"
            )
        if expected and self.size != expected:
            raise InputError(f"--ranks is {expected}, but the MPI world has {self.size}. {_REMEDY}")

    def serve(self) -> None:
        """On ranks other than 0: run the coordinator's tasks until it has no more."""
        from mpi4py.futures import MPICommExecutor

        try:
            if (roll := self._communicator.bcast(None)) is None:
                return
            # One rank a host looks at the inputs, which spares the file server.
            hosts = self._communicator.allgather(socket.gethostname())
            is_first = hosts.index(hosts[self.rank]) == self.rank
            self._communicator.gather(roll_call.answer(roll, with_inputs=is_first))
            if (flags := self._communicator.bcast(None)) is not None:
                with signals.sentinel(f"rank {self.rank}", flags):
                    activity.announce(flags.scratch)
                    signals.watch(flags)
                    with MPICommExecutor(self._communicator):
                        pass
        except BaseException:
            # An exception in one rank would leave the others waiting.
            traceback.print_exc()
            _wait_until_output_is_read()
            self._communicator.Abort(1)

    @contextmanager
    def coordinating(self) -> Iterator[None]:
        """On rank 0: release the other ranks even if no pool is ever opened."""
        try:
            yield
        finally:
            if self.size > 1 and not self._told_workers:
                self._communicator.bcast(None)

    def call_roll(self, folder: ResultsFolder, inputs: Iterable[Path]) -> None:
        """On rank 0, before `pool`: refuse ranks with another folder, inputs or hpcconn."""
        with roll_call.posted(folder, inputs) as roll:
            self._communicator.bcast(roll)
            self._communicator.allgather(None)
            answers = self._communicator.gather(None) or []
        if problems := roll_call.problems(answers[1:]):
            raise InputError(*problems)

    @contextmanager
    def pool(self, flags: Flags, should_stop: Callable[[], str]) -> Iterator[Pool]:
        from mpi4py.futures import MPICommExecutor

        self._told_workers = True
        self._communicator.bcast(flags)
        with MPICommExecutor(self._communicator) as executor:
            assert isinstance(executor, Executor)
            pool = Pool(executor, self.size - 1, flags, should_stop)
            error: BaseException | None = None
            try:
                yield pool
            except BaseException as raised:
                error = raised
                raise
            finally:
                pool.drain()
                if pool.abandoned:
                    self._abort(error, flags)

    def _abort(self, error: BaseException | None, flags: Flags) -> None:
        """End every rank, although some are dead or deep in a call."""
        if isinstance(error, HpcconnError | OSError):
            print(f"hpcconn: {error}", file=sys.stderr, flush=True)
        elif error:
            traceback.print_exception(error)
        _wait_until_output_is_read()
        code = getattr(error, "exit_code", 1)
        with suppress(OSError):
            # The ranks leave with this code, and their sentinels have nothing to add.
            with open(flags.died, "x") as died:
                died.write(str(code))
            # Slurm reports an abort as a kill, so there the ranks get a moment to leave.
            deadline = time.monotonic() + (_LINGER_SECONDS if launcher.is_srun() else 0)
            while time.monotonic() < deadline:
                if not activity.worker_files(flags.scratch):
                    os._exit(code)
                time.sleep(0.1)
        self._communicator.Abort(code)


def _wait_until_output_is_read() -> None:
    """mpiexec serves an abort before the output that waits beside it, and may then drop that."""
    deadline = time.monotonic() + _OUTPUT_SECONDS
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
            while _unread_bytes(stream.fileno()) and time.monotonic() < deadline:
                time.sleep(0.01)


def _unread_bytes(descriptor: int) -> int:
    """What was written to a pipe and is still in it; 0 for any other file."""
    if not stat.S_ISFIFO(os.fstat(descriptor).st_mode):
        return 0
    return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)


@contextmanager
def _telling_job_script_of_start() -> Iterator[None]:
    """For cluster/hpcconn.sbatch: a file that stays if MPI ends this process as it starts."""
    note = os.environ.get("HPCCONN_JOB_NOTE")
    if not note or os.environ.get("SLURM_PROCID") != "0":
        yield
        return
    starting = Path(f"{note}.starting")
    with suppress(OSError):
        starting.touch()
    try:
        yield
    finally:
        with suppress(OSError):
            starting.unlink()


def _world_communicator() -> "MPI.Intracomm":
    with suppress(metadata.PackageNotFoundError):
        if "SLURM_STEP_NUM_TASKS" in os.environ and metadata.version("mpich"):
            os.environ.update(network.mpich_settings())
    with _telling_job_script_of_start():
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError, OSError) as error:
            raise InputError(
                f"Several ranks were started, but mpi4py found no MPI library ({error}). Load the "
                "site's MPI module, or install hpcconn with its [mpich] extra."
            ) from None
        MPI.COMM_WORLD.Barrier()
    _release_shared_memory_names()
    return MPI.COMM_WORLD


def _release_shared_memory_names() -> None:
    """Unlink the segments that MPICH made for this job, now that every rank has mapped them.

    MPICH would at its end, but a killed job leaves them. They are named by Slurm's job and step,
    so the requeued job would find them full of old addresses, and fail or hang as MPI starts.
    """
    with suppress(OSError):
        for name in set(
            re.findall(r" (/dev/shm/mpich_\w+)$", Path("/proc/self/maps").read_text(), re.M)
        ):
            Path(name).unlink(missing_ok=True)
