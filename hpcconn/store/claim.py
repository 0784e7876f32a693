"""One run at a time in a results folder, without flock and without comparing clocks.

A claim is a numbered file, made with O_EXCL, whose holder keeps changing its content. A claim
that stands still is dead, and whoever makes the next number takes over. A holder that was only
frozen stops when it wakes: it finds a higher number, or another's token under its number, since
the numbers start again once the folder is free.
"""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from hpcconn.errors import InputError
from hpcconn.store.folder import ResultsFolder, files_under
from hpcconn.store.patience import if_present, patiently, remove
from hpcconn.store.sharing import share
from hpcconn.userfiles.textfiles import JsonObject

_BEAT_SECONDS = 1.0
SILENCE_SECONDS = 20.0


def _process_table() -> str:
    """Equal for two processes only when they mean the same by a process id."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _latest_number(folder: ResultsFolder) -> int:
    names = (name.partition(".") for name in files_under(folder.scratch, 0))
    return max((int(n) for kind, _, n in names if kind == "claim" and n.isdigit()), default=0)


def _read(path: Path) -> JsonObject | None:
    """None where there is no such claim."""
    if (content := if_present(path.read_bytes)) is None:
        return None
    try:
        return dict(json.loads(content))
    except (ValueError, TypeError):
        return {}


def latest_token(folder: ResultsFolder) -> str:
    """A text that changes whenever the folder changes hands."""
    number = _latest_number(folder)
    content = _read(folder.scratch / f"claim.{number}") or {}
    return f"{number} {content.get('token')}"


def holder(folder: ResultsFolder, patience: float) -> str | None:
    """Who is running in `folder`. A claim from another node is watched for `patience` seconds."""
    path = folder.scratch / f"claim.{_latest_number(folder)}"
    first = _read(path) or {}
    if first.get("table") == _process_table():
        try:
            process = psutil.Process(first["pid"])
            same = abs(process.create_time() - first["started"]) < 2
            return first["who"] if same and process.status() != psutil.STATUS_ZOMBIE else None
        except psutil.NoSuchProcess:
            return None
        except psutil.AccessDenied:
            pass
    deadline = time.monotonic() + (patience if first else min(patience, 3 * _BEAT_SECONDS))
    while time.monotonic() < deadline and (now := _read(path)) is not None:
        if now and now != first:
            return now["who"]
        time.sleep(0.1)
    return None


@dataclass(frozen=True)
class Pulse:
    """How other hosts see that the holder of a claim lives."""

    path: Path
    token: str

    def read(self) -> bytes | None:
        """What keeps changing while it does. None where this host cannot reach the folder."""
        try:
            content = self.path.read_bytes()
        except FileNotFoundError:
            return b"" if os.path.isdir(self.path.parent) else None
        except OSError:
            return None
        return content if self.token.encode() in content else b""


class Claim:
    """Holds the folder inside a `with` block. `lost` is set if another run takes over."""

    def __init__(self, folder: ResultsFolder) -> None:
        self.folder = folder
        self.lost = False
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        job = f", Slurm job {os.environ['SLURM_JOB_ID']}" if "SLURM_JOB_ID" in os.environ else ""
        self._token = uuid.uuid4().hex
        self._content = {
            "token": self._token,
            "who": f"process {os.getpid()} on {socket.gethostname()}{job}",
            "table": _process_table(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }

    def __enter__(self) -> "Claim":
        while True:
            self._number = _latest_number(self.folder) + 1
            if who := holder(self.folder, SILENCE_SECONDS):
                raise InputError(
                    f"{self.folder.root} is in use by another run ({who}). Wait for it, or stop "
                    f"it by creating {self.folder.stop_file}. If both are ranks of one job, they "
                    "started as separate one-rank MPI worlds: give srun the --mpi plugin of your "
                    "MPI library, and start Apptainer without --cleanenv or --containall."
                )
            self._path = self.folder.scratch / f"claim.{self._number}"
            with suppress(FileExistsError):
                patiently(self._path.touch, 0o666, False)
                break
        try:
            share(self._path)
            self._remove_leftovers()  # first, since the disk may be full
            patiently(self._path.write_bytes, self._text(0))
        except OSError:
            remove(self._path)
            raise
        self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heart.join()
        if not self.lost:
            with suppress(OSError):  # a claim that stays is seen to be dead
                if self._token.encode() in patiently(self._path.read_bytes):
                    remove(self._path)

    @property
    def pulse(self) -> Pulse:
        return Pulse(self._path, self._token)

    def _remove_leftovers(self) -> None:
        for name in files_under(self.folder.scratch, 0):
            if name != self._path.name and (name.startswith("claim.") or name.endswith(".flag")):
                remove(self.folder.scratch / name)
        for path in self.folder.unfinished_files():
            remove(path)

    def _text(self, beat: int) -> bytes:
        return json.dumps(self._content | {"beat": f"{beat:012}"}).encode()

    def _renew(self, beat: int) -> bool:
        """Whether the claim is still this run's."""
        if _latest_number(self.folder) != self._number:
            return False
        # In place, so that it needs no free space; reopened, so that NFS shows it to others.
        with open(self._path, "r+b") as file:
            if self._token.encode() not in file.read():
                return False
            file.seek(0)
            file.write(self._text(beat))
        return True

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(_BEAT_SECONDS):
            beat += 1
            with suppress(OSError):
                if not self._renew(beat):
                    self.lost = True
                    return
