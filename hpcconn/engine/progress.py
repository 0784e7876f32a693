"""What a run says: a bar on a terminal, plain lines elsewhere, and everything in its log."""

import sys
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from hpcconn.store.files import make_folder
from hpcconn.store.sharing import share

if TYPE_CHECKING:
    from tqdm import tqdm

RUN_BEGINS = "The inputs have passed, and the run begins."
_LINE_SECONDS = 15.0


class Progress:
    """Writes a run's log. Lines wait in memory until `log_to` names the file."""

    def __init__(self) -> None:
        self.log_path: Path | None = None
        self._waiting: list[str] = []
        self._writing = threading.Lock()
        self._bar: tqdm | None = None
        self._last_line = time.monotonic()
        self.said: set[str] = set()
        self._times_said: Counter[object] = Counter()

    def log_to(self, path: Path) -> None:
        make_folder(path.parent)
        self.log_path = path
        self.log(RUN_BEGINS)
        share(path)

    def log(self, text: str) -> None:
        with self._writing:
            self._waiting.append(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text.rstrip()}\n")
            if self.log_path:
                # A full disk must not hide the message that says so.
                with suppress(OSError), open(self.log_path, "a", errors="backslashreplace") as file:
                    file.writelines(self._waiting)
                self._waiting.clear()

    def say(self, text: str, kind: object = None, at_most: int = 1) -> None:
        """Print and log. Past `at_most` lines of one `kind`, only log."""
        self.log(text)
        self.said.add(text)
        self._times_said[kind] += 1
        if kind is not None and self._times_said[kind] > at_most:
            return
        if (bar := self._bar) is not None:
            bar.write(text, file=sys.stderr)
        else:
            print(text, file=sys.stderr, flush=True)

    def update(self, stage: str, done: int, total: int) -> None:
        if self._bar is None and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(initial=done, total=total, unit="task", leave=False)
        if self._bar is not None:
            self._bar.total = total
            self._bar.set_description_str(stage, refresh=False)
            self._bar.update(done - self._bar.n)
        elif ("stage", stage) not in self._times_said or (
            time.monotonic() - self._last_line > _LINE_SECONDS
        ):
            self._times_said["stage", stage] += 1
            self._last_line = time.monotonic()
            self.say(f"[{done}/{total}] {stage}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
