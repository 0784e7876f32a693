"""Files that a pattern or a BIDS search passes over, though they were probably meant."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcconn.config import files
from hpcconn.userfiles.textfiles import subject_key

_PLACEHOLDER = re.compile(r"(\{\w+\}|\*|\?)")
_ENDING = re.compile(r"(\.[a-z][a-z0-9]{0,4})(\.gz)?$", re.IGNORECASE)
_RECORDING = r"\.(?:fif|edf|bdf|gdf|vhdr|eeg|set|fdt|ds|con|sqd|mff|mat|cnt|h5)"
_LEFT_OVER = r"(?:\.(?:gz|zip|bak|old|tmp|part|crdownload))?"
# What may follow a name without making its number another
_STRAY = r"(?:[^\d/][^/]*?)??"
_MOST_FOLDERS = 20_000


@dataclass(frozen=True)
class NearMiss:
    path: Path
    subject: str
    cause: str


def _listed(folder: Path) -> list[Path]:
    try:
        names = [name for name in os.listdir(folder) if not name.startswith(".")]
    except OSError:
        return []
    return [folder / name for name in sorted(names, key=files.in_natural_order)]


def _loosely(part: str, subject: str) -> str:
    """An expression for a part of a pattern, with a group for each placeholder."""
    wild = {"{subject}": f"({subject})", "*": "(.*?)", "?": "(.)"}
    pieces = _PLACEHOLDER.split(part)
    return "".join(
        wild.get(piece, "(.+?)")
        if at % 2
        else "[-_. ]+".join(map(re.escape, re.split(r"[-_. ]+", piece)))
        for at, piece in enumerate(pieces)
    )


def _walk(folder: Path, pattern: str, subject: str) -> Iterator[tuple[Path, tuple[str, ...], bool]]:
    """(path, what the placeholders stood for, whether it is the last part) of all loose fits."""
    whole = Path(pattern.replace("\\", "/")).expanduser()
    reached: list[tuple[Path, tuple[str, ...]]] = [(folder / whole.anchor, ())]
    parts = whole.parts[bool(whole.anchor) :]
    for number, part in enumerate(parts, 1):
        expression = _loosely(part, subject)
        if is_last := number == len(parts):
            stem = _ENDING.sub("", part)
            ending = f"(?:{re.escape(part[len(stem) :])}|{_RECORDING})"
            stray = "" if stem.endswith(("}", "*")) else _STRAY  # a placeholder takes it in
            expression = f"{_loosely(stem, subject)}{stray}{ending}{{1,2}}{_LEFT_OVER} *"
        loose, found = re.compile(expression, re.IGNORECASE), []
        for above, values in reached[:_MOST_FOLDERS]:
            if not is_last and not _PLACEHOLDER.search(part) and os.path.isdir(above / part):
                found.append((above / part, values))
                continue
            fits = ((path, loose.fullmatch(path.name)) for path in _listed(above))
            found += [(path, values + fit.groups()) for path, fit in fits if fit]
        reached = found
        yield from ((path, values, is_last) for path, values in reached)


def _form(subject: str) -> str:
    """What the names of one study's subjects share: "s01" and "P7" both give "a9"."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_]+", "a", subject_key(subject)))


def _cause(path: Path, meant: Path) -> str:
    if str(path).lower() == str(meant).lower():
        return "differs in upper or lower case"
    if path.suffix.lower() != meant.suffix.lower():
        return "has another ending"
    return f"is not named {meant.name}" if path.name != meant.name else f"is not in {meant.parent}"


def near_misses(folder: Path, pattern: str, subjects: Collection[str]) -> list[NearMiss]:
    """What nearly fits `pattern`, and would add a subject or a run if it did.

    Beside a file that fits, its sidecars and older versions are no misses. Where there are
    `subjects`, names of another form are taken for something else, such as a subject's transform.
    """
    placeholders = _PLACEHOLDER.findall(pattern)
    if "{subject}" not in placeholders:
        return []
    subject = ".+?"
    if re.search(r"[*?}]\{subject\}|\{subject\}[*?{]", pattern):  # nothing says where a name ends
        names = "|".join(map(re.escape, sorted(subjects, key=len, reverse=True)))
        subject = rf"(?<!\d)(?:{names or '(?!)'})(?!\d)"
    at, forms = placeholders.index("{subject}"), set(map(_form, subjects))
    fitting = {path for path, _ in files.matches(folder, pattern)}
    walked = [
        (path, values, is_last)
        for path, values, is_last in _walk(folder, pattern, subject)
        if values[at:] and (not forms or _form(values[at]) in forms)
    ]

    def key(values: Sequence[str]) -> tuple[str, ...]:
        return tuple(subject_key(value) for value in values)

    taken = {key(values) for path, values, _ in walked if path in fitting}
    misses = []
    for path, values, is_last in walked:
        if is_last and key(values) not in taken and files.first_part(path) not in fitting:
            taken.add(key(values))
            meant = _filled(folder, pattern, values)
            misses.append(NearMiss(path, values[at], _cause(path, meant)))
    with_file = {each[at] for each in taken}
    for path, values, _ in walked:
        if subject_key(values[at]) not in with_file and os.path.isdir(path):
            with_file.add(subject_key(values[at]))
            misses.append(NearMiss(path, values[at], "holds no file that fits"))
    return misses


def _filled(folder: Path, pattern: str, values: Sequence[str]) -> Path:
    rest = iter(values)
    plain = _PLACEHOLDER.sub(lambda _: next(rest), pattern.replace("\\", "/"))
    return folder / Path(plain).expanduser()


def bids_near_misses(root: Path, kind: str, subjects: Collection[str]) -> list[NearMiss]:
    """Recordings whose names BIDS would spell otherwise, and other subjects' `kind` folders."""
    known, misses = set(map(subject_key, subjects)), list[NearMiss]()
    loose = re.compile(rf".*_{kind}{_STRAY}{_RECORDING}{_LEFT_OVER}", re.IGNORECASE)
    for folder in _listed(root):
        if not re.match(r"(?i)sub[-_]?\w+$", folder.name) or folder.name == "sub-emptyroom":
            continue
        places = [
            place
            for above in (folder, *(p for p in _listed(folder) if p.name[:3].lower() == "ses"))
            for place in _listed(above)
            if place.name.lower() == kind
        ]
        is_named_right = folder.name.startswith("sub-")
        found = files.bids_recordings([root], folder.name, kind) if is_named_right else []
        stems = {path.name.lower().rpartition(f"_{kind}")[0] for path in found}
        n_before = len(misses)
        for path in (path for place in places for path in _listed(place)):
            stem = files.first_part(path).name.lower().rpartition(f"_{kind}")[0]
            if loose.fullmatch(path.name) and stem not in stems and "acq-crosstalk" not in stem:
                stems.add(stem)
                misses.append(NearMiss(path, folder.name, "is not named as BIDS names a recording"))
        if places and len(misses) == n_before and subject_key(folder.name) not in known:
            misses.append(
                NearMiss(folder, folder.name, "has no recording of this task and session")
            )
    return misses


def nearest_contents(folder: Path, pattern: str) -> tuple[Path, list[str]]:
    """The deepest folder of `pattern` that exists whatever the placeholders, and its names."""
    fixed = Path(_PLACEHOLDER.split(pattern.replace("\\", "/") + "*")[0] + "x").expanduser()
    existing = next(each for each in (folder / fixed).parents if os.path.isdir(each))
    return existing, [path.name for path in _listed(existing)]
