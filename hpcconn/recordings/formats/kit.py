"""KIT recordings, whose head position lies in the marker, coil and head-shape files beside them."""

from __future__ import annotations

import re
import shutil
import tempfile
from pathlib import Path

import mne

from hpcconn.config.files import entities, has_entities
from hpcconn.errors import InputError
from hpcconn.userfiles.reader_warnings import reading
from hpcconn.userfiles.textfiles import require_files


def companions(path: Path) -> tuple[Path, ...]:
    """The marker files, then the coil file and the head shape; nothing unless all are there."""
    markers = _beside(path, "*.mrk", "*_markers.sqd", "*_markers.txt")
    coils = _beside(path, "*.elp", "*acq-ELP_headshape.*")
    shapes = _beside(path, "*.hsp", "*acq-HSP_headshape.*")
    return (*markers, coils[0], shapes[0]) if markers and coils and shapes else ()


def _beside(path: Path, *patterns: str) -> list[Path]:
    """The files of the recording's name, or else those whose BIDS names fit it most closely."""
    found = sorted({each for pattern in patterns for each in path.parent.glob(pattern)})
    found = [each for each in found if not each.name.startswith(".") and each.suffix != ".json"]
    if same_stem := [each for each in found if each.stem == path.stem]:
        return same_stem
    closeness = {}
    for each in found:
        labels = entities(each)
        # mne-bids puts a marker file's run into its acquisition, as in acq-run01pre.
        if run := re.fullmatch(r"run(\d+)(pre|post)?", labels.get("acq", "")):
            labels["run"] = run[1]
        wanted: dict[str, str | None] = {
            k: labels[k] for k in labels.keys() & {"ses", "task", "run"}
        }
        if "sub" in labels and has_entities(path, wanted | {"sub": labels["sub"]}):
            closeness[each] = len(wanted) + (
                "acq" in labels and labels["acq"] == entities(path).get("acq")
            )
    return [each for each, value in closeness.items() if value == max(closeness.values())]


def read(path: Path) -> mne.io.BaseRaw:
    if not (files := companions(path)):
        with reading(path):
            return mne.io.read_raw_kit(path)
    require_files(*files)
    *markers, coils, shape = files
    with tempfile.TemporaryDirectory() as folder, reading(path):
        elp, hsp = _for_mne(coils, ".elp", Path(folder)), _for_mne(shape, ".hsp", Path(folder))
        try:
            return mne.io.read_raw_kit(path, markers, elp, hsp)
        except Exception as error:  # the readers fail in many ways on a damaged file
            mne.io.read_raw_kit(path)  # raises if the recording is at fault
            raise InputError(
                f"{', '.join(map(str, files))} do not give the head position of {path.name} "
                f"({error}). Copy or download them again."
            ) from error


def _for_mne(path: Path, isotrak_suffix: str, folder: Path) -> Path:
    """MNE tells the digitiser's format by the suffix, and mne-bids names every format .pos."""
    if path.suffix != ".pos":
        return path
    start = path.read_bytes()[:4096]
    suffix = ".mat" if start.startswith(b"MATLAB") else ".txt"
    suffix = isotrak_suffix if re.search(rb"(?m)^%F\s+[-+.\d]", start) else suffix
    return shutil.copyfile(path, folder / f"{isotrak_suffix[1:]}{suffix}")
