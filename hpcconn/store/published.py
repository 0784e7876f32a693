"""Files for people, in a folder that may hold theirs too: safe names, and whose each file is."""

import json
import os
import re
import tempfile
import unicodedata
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path

from hpcconn.errors import InputError
from hpcconn.store.files import digest_file, digest_text, make_folder
from hpcconn.store.folder import STAGING
from hpcconn.store.journal import Journal
from hpcconn.store.patience import if_present, remove
from hpcconn.store.sharing import share
from hpcconn.userfiles.textfiles import JsonObject

LEDGER = "hpcconn-files.jsonl"
NO_EFFECT = ("report", "slurm")  # sections of the settings that change no result
_LONGEST_WORD = 32


def results_digest(journal: Journal) -> str:
    """Equal for two runs only when their settings and every stored number are."""
    settings = {
        key: value for key, value in journal.study["settings"].items() if key not in NO_EFFECT
    }
    outputs = sorted(f"{record.path} {record.digest}" for record in journal.current.values())
    return digest_text(json.dumps([settings, journal.study["axes"], outputs]))


def extra_basis(journal: Journal, stages: Collection[object]) -> str:
    """What an extra rests on: the study's settings, less its title, and its outputs in `stages`."""
    settings = {k: v for k, v in journal.study["settings"].items() if k not in NO_EFFECT}
    settings["study"] = settings["study"] | {"title": None}
    records = (record for name, record in journal.view().current.items() if name[0] in stages)
    return digest_text(json.dumps([settings, sorted(f"{r.path} {r.digest}" for r in records)]))


def valid_extras(journal: Journal) -> dict[str, JsonObject]:
    """The `extras` that were run beside the study's present results."""
    return {
        kind: extra
        for kind, extra in journal.extras.items()
        if extra["basis"] == extra_basis(journal, extra["stages"])
    }


def _word(name: str) -> str:
    text = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    # Numbers keep their sign and their decimal point: "-0.1 to 0.1 s" is minus0.1-to-0.1-s.
    text = re.sub(r"(?<!\S)-(?=\d)", "minus", text)
    words = re.findall(r"(?:[A-Za-z0-9]|(?<=\d)\.(?=\d))+", text, re.A)
    return "-".join(words)[:_LONGEST_WORD].strip("-.")


class FileNames:
    """Users' names as words of letters, digits and hyphens, distinct even where case is ignored.

    `kinds` are lists of names that may stand in the same place, such as all subjects.
    """

    def __init__(self, kinds: Iterable[Iterable[str]]) -> None:
        self._ambiguous: set[str] = set()
        for names in map(set, kinds):
            counts = Counter(_word(name).lower() for name in names)
            self._ambiguous |= {name for name in names if counts[_word(name).lower()] > 1}

    def stem(self, parts: Iterable[object]) -> str:
        """The parts joined by underscores, less None and the empty ones."""
        return "_".join(self._safe(str(part)) for part in parts if part not in (None, ""))

    def _safe(self, name: str) -> str:
        word = _word(name)
        if word and name not in self._ambiguous:
            return word
        return f"{word}-{digest_text(name)[:6]}".lstrip("-")


def _digest(path: Path) -> str:
    """Of a file's content. A folder may hold terabytes: of its files' names, sizes and times."""
    if not path.is_dir():
        return digest_file(path)
    listing = [
        (str(file.relative_to(path)), (status := file.lstat()).st_size, status.st_mtime_ns)
        for file in sorted(path.rglob("*"))
        if file.is_symlink() or not file.is_dir()
    ]
    return digest_text(json.dumps(listing))


class Published:
    """A folder with a ledger of what hpcconn wrote in it. A file edited since is the user's."""

    def __init__(self, root: Path, ledger_copy: Path | None = None) -> None:
        self.root = root
        self._ledgers = [root / LEDGER, *([ledger_copy] if ledger_copy else [])]
        self._entries: dict[str, dict[str, JsonObject]] = defaultdict(dict)
        for ledger in self._ledgers:
            if ledger.parent.is_file():  # the user's, in the folder's place
                continue
            for line in (if_present(ledger.read_bytes) or b"").splitlines():
                with suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(line)
                    self._entries[entry["file"]][entry["xxh3_128"]] = entry

    def entry(self, name: str) -> JsonObject | None:
        """The ledger's line for this file, if it is there and just as hpcconn left it."""
        path = self.root / name
        if name not in self._entries or path.is_symlink() or not path.exists():
            return None
        return self._entries[name].get(_digest(path))

    def is_foreign(self, name: str) -> bool:
        return os.path.lexists(self.root / name) and self.entry(name) is None

    def listed(self) -> list[str]:
        return [name for name in self._entries if Path(name).name == name]

    def require_free(self, names: Iterable[str]) -> None:
        if taken := [name for name in names if self.is_foreign(name)]:
            more = f" (and {len(taken) - 1} more)" if taken[1:] else ""
            raise InputError(
                f"{self.root / taken[0]}{more} was not written by hpcconn, or was edited since. "
                "Move it away, or name another folder."
            )

    def write(self, name: str, write: Callable[[Path], object], **facts: object) -> None:
        """`write` gets a path of this name in a temporary folder. What it makes appears whole."""
        make_folder(self.root)
        with tempfile.TemporaryDirectory(prefix=STAGING, dir=self.root) as scratch:
            share(Path(scratch))
            draft = Path(scratch, name)
            write(draft)
            self._publish(draft, name, facts)

    def write_bytes(self, name: str, content: bytes, **facts: object) -> None:
        """The same through a file beside its target, which a claim removes after a kill."""
        make_folder(self.root)
        draft = self.root / f"{uuid.uuid4().hex}.part"
        try:
            draft.write_bytes(content)
            self._publish(draft, name, facts)
        except BaseException:
            with suppress(OSError):
                remove(draft)
            raise

    def _publish(self, draft: Path, name: str, facts: JsonObject) -> None:
        self.require_free([name])
        for path in (draft, *sorted(draft.rglob("*"))):
            share(path)
        entry = {"file": name, "xxh3_128": _digest(draft), **facts}
        # The line goes first, so that a kill cannot leave a file without one.
        if self._entries[name].get(entry["xxh3_128"]) != entry:
            for path in self._ledgers:
                with open(path, "a", encoding="ascii") as ledger:
                    ledger.write(json.dumps(entry) + "\n")
                share(path)
            self._entries[name][entry["xxh3_128"]] = entry
        if draft.is_dir() and (self.root / name).exists():  # deleted with the draft's folder
            os.replace(self.root / name, draft.with_name(uuid.uuid4().hex))
        os.replace(draft, self.root / name)

    def clear(self) -> None:
        """Delete hpcconn's files, and the folder if that empties it."""
        for name in self.listed():
            if self.entry(name):
                remove(self.root / name)
        if self._entries:
            for ledger in self._ledgers:
                remove(ledger)
            self._entries.clear()
            with suppress(OSError):
                self.root.rmdir()
