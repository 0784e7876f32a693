"""The one module that imports mpi4py, and only under a launcher. Rank 0 coordinates."""

import atexit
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
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from hpcconn.engine import launcher, network, roll_call, signals
from hpcconn.engine.activity import hosts_listed
from hpcconn.engine.pool import Pool, pool_of
from hpcconn.engine.signals import Flags
from hpcconn.engine.workers.crew import Crew, silence_seconds
from hpcconn.engine.workers.ranks import Message, Ranks, Relay, Terms
from hpcconn.errors import InputError, RunStopped
from hpcconn.store.claim import Pulse
from hpcconn.store.folder import ResultsFolder

if TYPE_CHECKING:
    from mpi4py import MPI

_LINGER_SECONDS = 3.0
_OUTPUT_SECONDS = 10.0
_TAG = 28_411  # apart from the messages of a script that calls `run`
_REMEDY = (
    "Give srun the plugin of your MPI library (--mpi=pmi2 for MPICH and Intel MPI, --mpi=pmix for "
    "Open MPI), use the mpiexec of the library that mpi4py loads, and start Apptainer without "
    "--cleanenv or --containall."
)


class World:
    """The ranks that run this command together. One, without a launcher."""

    _has_lost_ranks = False

    def __init__(self, expected: int | None = None) -> None:
        if World._has_lost_ranks:
            raise RunStopped("An earlier run of this program lost ranks. Start it again to go on.")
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
        try:
            if (roll := self._communicator.bcast(None)) is None:
                return
            # One rank a host looks at the inputs, which spares the file server.
            hosts = self._communicator.allgather(socket.gethostname())
            is_first = hosts.index(hosts[self.rank]) == self.rank
            self._communicator.gather(roll_call.answer(roll, with_inputs=is_first))
            terms = self._communicator.bcast(None)
            if terms is not None and self.rank in terms.hosts:
                self._relay(terms)
        except BaseException:
            # An exception in one rank would leave the others waiting.
            traceback.print_exc()
            self._abort(1)

    def _relay(self, terms: Terms) -> None:
        with signals.sentinel(f"rank {self.rank}", terms.flags):
            try:
                Relay(_Mailbox(self._communicator), terms).serve()
            except RunStopped as error:
                print(f"hpcconn: {error}", file=sys.stderr)
                self._abort(error.exit_code, terms.flags)

    @contextmanager
    def coordinating(self) -> Iterator[None]:
        """On rank 0: release the other ranks even if no pool is ever opened."""
        try:
            yield
        finally:
            if self.size > 1 and not self._told_workers:
                self._communicator.bcast(None)

    def call_roll(self, folder: ResultsFolder, inputs: Iterable[Path]) -> list[str]:
        """On rank 0, before `pool`: refuse ranks with another folder, inputs or hpcconn.

        A host on which those hang gets no tasks. Returns what to tell the user of that.
        """
        with roll_call.posted(folder, inputs, silence_seconds()) as roll:
            self._communicator.bcast(roll)
            self._communicator.allgather(None)
            answers = (self._communicator.gather(None) or [])[1:]
        if problems := roll_call.problems(answers):
            raise InputError(*problems)
        hung = {each.host for each in answers if each.hangs}
        hosts = enumerate((each.host for each in answers), start=1)
        self._hosts = {rank: host for rank, host in hosts if host not in hung}
        text = f"The results folder or an input hangs on {hosts_listed(hung)}."
        if not self._hosts:
            raise RunStopped(f"{text} Check the mount there, and run the same command.")
        return [f"{text} The run goes on without the ranks there."] if hung else []

    @contextmanager
    def pool(self, flags: Flags, pulse: Pulse, should_stop: Callable[[], str]) -> Iterator[Pool]:
        terms = Terms(self._hosts, flags, pulse, silence_seconds())
        self._told_workers = True
        self._communicator.bcast(terms)
        ranks = Ranks(_Mailbox(self._communicator), self._hosts)
        crew, exit_code = Crew(ranks, terms.silence), 0
        try:
            with pool_of(crew, flags, should_stop) as pool:
                yield pool
        except BaseException as error:
            exit_code = getattr(error, "exit_code", 1)
            raise
        finally:
            is_dead = os.path.exists(flags.died)
            staying = [] if is_dead else ranks.end(crew.unheard())
            if staying:
                text = f"Ending without the silent ranks on {hosts_listed(staying)}."
                print(f"{text} MPI calls that an abort.", file=sys.stderr)
            if staying or is_dead:
                atexit.register(self._abort_at_exit, exit_code, flags)
                World._has_lost_ranks = True

    def _abort_at_exit(self, runs_exit_code: int, flags: Flags) -> None:
        """MPI's own end would wait for the ranks that are lost."""
        from mpi4py.run import set_abort_status

        if launcher.exit_code is not None:
            self._abort(launcher.exit_code, flags)
        # A user's script. Python has yet to close its files, and does not tell its exit code.
        _prepare_abort(flags)
        set_abort_status(runs_exit_code or RunStopped.exit_code)

    def _abort(self, exit_code: int, flags: Flags | None = None) -> None:
        _prepare_abort(flags)
        self._communicator.Abort(exit_code)


class _Mailbox:
    """`ranks.Mail`. A message to or from a host that is lost never ends, or ends in an error."""

    def __init__(self, communicator: "MPI.Intracomm") -> None:
        from mpi4py import MPI

        self._communicator, self._status, self._error = communicator, MPI.Status(), MPI.Exception
        # With the sender's rank, or None on the way out
        self._under_way: list[tuple[int | None, MPI.Request]] = []

    @property
    def is_settled(self) -> bool:
        return not self._under_way

    def send(self, rank: int, message: Message) -> None:
        with suppress(self._error):
            self._under_way.append((None, self._communicator.isend(message, rank, _TAG)))

    def received(self) -> Iterator[tuple[int, Message]]:
        with suppress(self._error):
            while header := self._communicator.improbe(tag=_TAG, status=self._status):
                self._under_way.append((self._status.source, header.irecv()))
        requests, self._under_way = self._under_way, []
        for sender, request in requests:
            with suppress(self._error):
                has_ended, message = request.test()
                if not has_ended:
                    self._under_way.append((sender, request))
                elif sender is not None and message is not None:
                    yield sender, message


def _prepare_abort(flags: Flags | None) -> None:
    _wait_until_output_is_read()
    if flags:
        with suppress(OSError):
            flags.died.touch()  # so that the ranks' sentinels have nothing to add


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


def _world_communicator() -> "MPI.Intracomm":
    with suppress(metadata.PackageNotFoundError):
        if "SLURM_STEP_NUM_TASKS" in os.environ and metadata.version("mpich"):
            os.environ.update(network.mpich_settings())
    if "UCX_TLS" not in os.environ:
        # UCX would give up a connection after half a minute's silence, and crash at its next use.
        os.environ.setdefault("UCX_TCP_KEEPIDLE", "inf")
    launcher.mark("starting")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"Several ranks were started, but mpi4py found no MPI library ({error}). Load the "
            "site's MPI module, or install hpcconn with its [mpich] extra."
        ) from None
    else:
        MPI.COMM_WORLD.Barrier()
    finally:
        launcher.mark("starting", False)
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
