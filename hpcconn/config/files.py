"""Which files and subjects a pattern or a BIDS folder stands for. Nothing is opened."""

import glob
import os
import re
from pathlib import Path

from hpcconn.userfiles.textfiles import subject_key

_WILDCARD = re.compile(r"(\{subject\}|\{run\}|\{condition\}|\*|\?)")
_BIDS_PART = re.compile(r"_split-\d+(?=_[^_/]*\.fif$)")
_RECORDING_ENDS = {
    "meg": (
        "_meg.fif",
        "_meg.fif.gz",
        "_meg.ds",
        "_meg.con",
        "_meg.sqd",
        "_meg",
        "_meg.pdf",
        "_meg.bin",
    ),
    "eeg": ("_eeg.edf", "_eeg.bdf", "_eeg.vhdr", "_eeg.set", "_eeg.fif", "_eeg.mff"),
}


def in_natural_order(name: object) -> list[int | str]:
    """A sort key by which run 2 comes before run 10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", str(name)))]


def _plain(pattern: str) -> str:
    pattern = pattern.replace("\\", "/")  # as typed on Windows
    return str(Path(pattern).expanduser()) if pattern.startswith("~/") else pattern


def filled(folder: Path, pattern: str, fields: dict[str, str]) -> Path:
    """The path from `folder` with its placeholders filled in, as the files spell them."""

    def fill(values: dict[str, str]) -> Path:
        return folder / re.sub(r"\{(\w+)\}", lambda m: values.get(m[1], m[0]), _plain(pattern))

    exact = fill(fields)
    if fields and not os.path.lexists(exact):
        exact = fill(respelt(folder, pattern, fields))
    return or_first_part(exact)


def _as_part(name: str, number: str) -> str:
    """The name that MNE's `split_naming="bids"` gives to a part of the FIF file `name`."""
    return re.sub(r"(?=_[^_/]*\.fif$)", f"_split-{number}", name)


def first_part(path: Path) -> Path:
    """The `split-01` of any part, even if it is missing: it is then reported, and not skipped."""
    return path.with_name(
        re.sub(r"(?<=_split-)\d+(?=_)", lambda m: "1".zfill(len(m[0])), path.name)
    )


def or_first_part(path: Path) -> Path:
    """`path`, or its first part if it was split when it was saved."""
    first = Path(_as_part(str(path), "01"))
    return first if not os.path.lexists(path) and os.path.lexists(first) else path


def matches(folder: Path, pattern: str, **known: str) -> list[tuple[Path, dict[str, str]]]:
    """The paths from `folder` that fit `pattern`, each with what its placeholders stood for.

    `known` placeholders are filled in first. `*` and `?` are wildcards. The parts of a file
    with `split-01`, `split-02`, ... in their names fit as one, under the name of the first.
    """
    wild = expression = ""
    pieces = [
        piece for piece in _WILDCARD.split(re.sub("/+", "/", _plain(pattern)).rstrip("/")) if piece
    ]
    for piece in pieces:
        name = piece.strip("{}")
        if piece in ("*", "?"):
            wild, expression = wild + piece, expression + ("[^/]*" if piece == "*" else "[^/]")
        elif not _WILDCARD.fullmatch(piece):
            wild, expression = wild + glob.escape(piece), expression + re.escape(piece)
        elif name in known:
            # A wildcard beside it must not make subject 1 into 10, or 11.
            value = known[name]
            wild += glob.escape(value)
            if value[:1].isdigit() and expression.endswith("*"):
                expression += r"(?<!\d)"
            expression += re.escape(value)
            following = pieces[pieces.index(piece) + 1 :][:1]
            if value[-1:].isdigit() and following == ["*"]:
                expression += r"(?!\d)"
        else:
            wild += "*"
            expression += f"(?P={name})" if f"<{name}>" in expression else f"(?P<{name}>[^/]+?)"
    paths = {
        path for each in {wild, _as_part(wild, "*")} for path in glob.glob(each, root_dir=folder)
    }
    found: dict[Path, dict[str, str]] = {}
    for path in sorted(paths, key=in_natural_order):
        whole = _BIDS_PART.sub("", path)
        fit, as_whole = re.fullmatch(expression, path), re.fullmatch(expression, whole)
        if as_whole and whole != path and not (fit and fit.groupdict() == as_whole.groupdict()):
            first = folder / whole if whole in paths else first_part(folder / path)
            found.setdefault(first, as_whole.groupdict())
        elif fit:
            is_by_wildcard = as_whole and whole != path
            found[first_part(folder / path) if is_by_wildcard else folder / path] = fit.groupdict()
    return list(found.items())


def subjects_among(found: list[tuple[Path, dict[str, str]]]) -> set[str]:
    """The subjects of `matches`. Beside a.fif, a-1.fif is its second part and nobody's file."""
    paths = {path for path, _ in found}
    return {
        fields["subject"]
        for path, fields in found
        if "subject" in fields
        and path.with_name(re.sub(r"-[1-9]\d?(?=\.fif$)", "", path.name)) not in paths - {path}
    }


def respelt(folder: Path, pattern: str, fields: dict[str, str]) -> dict[str, str]:
    """`fields` with the subject and run as the files spell them: "sub-01" for 1, "02" for 2."""
    if matches(folder, pattern, **fields):
        return fields
    loose = [name for name in ("subject", "run") if name in fields and f"{{{name}}}" in pattern]
    exact = {name: value for name, value in fields.items() if name not in loose}
    spellings = {
        tuple(found[name] for name in loose)
        for _, found in matches(folder, pattern, **exact)
        if all(subject_key(found[name]) == subject_key(fields[name]) for name in loose)
    }
    return (
        fields | dict(zip(loose, spellings.pop(), strict=True)) if len(spellings) == 1 else fields
    )


def entities(path: Path) -> dict[str, str]:
    """The key-value pairs of a BIDS file name."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", path.name))


def label_key(entity: str, label: str | int) -> str:
    """What the spellings of a label share: "run-01", "01" and 1."""
    return subject_key(str(label).lower().removeprefix(f"{entity}-"))


def has_entities(path: Path, wanted: dict[str, str | None]) -> bool:
    present = entities(path)
    return all(
        label is None or label_key(entity, label) == label_key(entity, present.get(entity, ""))
        for entity, label in wanted.items()
    )


def bids_roots(root: Path, with_derivatives: bool) -> list[Path]:
    derivatives = root / "derivatives"
    return [root, derivatives, *sorted(derivatives.glob("*/"))] if with_derivatives else [root]


def bids_recordings(roots: list[Path], subject: str, kind: str = "meg") -> list[Path]:
    """All recordings in the folders named `subject`; of a split one, the first part.

    Where the `kind` "eeg" has none, it may have been recorded with the MEG.
    """
    found = [
        first_part(path)
        for root in roots
        for pattern in (f"{kind}/sub-*", f"ses-*/{kind}/sub-*")
        for path in sorted((root / subject).glob(pattern))
        if path.name.endswith(_RECORDING_ENDS[kind]) and entities(path).get("acq") != "crosstalk"
    ]
    if not found and kind == "eeg":
        return bids_recordings(roots, subject)
    return list(dict.fromkeys(found))


def bids_subjects(roots: list[Path], kind: str, task: str | None, session: str | None) -> list[str]:
    """The subjects, as in "sub-01", that have the task and session; if none has, any."""
    folders = {path.name for root in roots for path in root.glob("sub-*/")} - {"sub-emptyroom"}
    files = {
        name: bids_recordings(roots, name, kind) for name in sorted(folders, key=in_natural_order)
    }
    wanted = {"task": task, "ses": session}
    chosen = [name for name, paths in files.items() if any(has_entities(p, wanted) for p in paths)]
    return chosen or [name for name, paths in files.items() if paths]
