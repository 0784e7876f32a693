"""Calls that were in flight when a worker or a whole run died. The record outlives the run."""

import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hpcconn.engine import activity
from hpcconn.store.files import write_whole

# Suspects run in ever smaller groups, until the one that kills a whole job is alone in flight.
_SHRINKING = 4


class _Suspicion(NamedTuple):
    n_in_flight: int  # at its latest death
    is_fatal: bool


class Deaths:
    """By a call's key. It starts with what the workers of a killed run were busy with."""

    def __init__(self, scratch: Path) -> None:
        self._file = scratch / "deaths.json"
        self._suspects: dict[str, _Suspicion] = {}
        with suppress(OSError, ValueError, TypeError, AttributeError):
            entries = json.loads(self._file.read_bytes())
            self._suspects = {key: _Suspicion(*entry) for key, entry in entries.items()}
        in_flight = activity.keys(scratch)
        self.add(in_flight, len(in_flight))
        activity.forget(scratch)

    def __contains__(self, key: str) -> bool:
        return key in self._suspects

    def __len__(self) -> int:
        return len(self._suspects)

    def add(self, keys: set[str], n_in_flight: int) -> None:
        """One of `keys` may have caused a death. A suspect that is the only one is fatal."""
        for key in keys:
            self._suspects[key] = _Suspicion(n_in_flight, key in self and len(keys) == 1)
        if keys:
            self._save()

    def is_fatal(self, key: str) -> bool:
        return key in self and self._suspects[key].is_fatal

    def room(self, key: str) -> int:
        """The most calls that may be in flight while this suspect is, itself included."""
        return max(1, self._suspects[key].n_in_flight // _SHRINKING)

    def forget(self, *keys: str) -> None:
        """Once a call has ended in any other way, so that the next run tries a failed one."""
        if [self._suspects.pop(key) for key in keys if key in self]:
            self._save()

    def forget_all(self) -> None:
        self.forget(*self._suspects)

    def _save(self) -> None:
        # Without the record, a run only loses its order.
        with suppress(OSError):
            if self._suspects:
                write_whole(self._file, lambda: [json.dumps(self._suspects).encode()])
            else:
                self._file.unlink()
