"""Files of electrode positions: tables like BIDS's electrodes.tsv, and those that MNE reads."""

from collections import Counter
from pathlib import Path

import mne
import numpy as np

from hpcconn.errors import InputError, note
from hpcconn.recordings.sensors import caps
from hpcconn.recordings.sensors.caps import BY_NAME, FEWEST, FIDUCIALS, Layout, points_of, radii
from hpcconn.recordings.sensors.electrode_names import Places
from hpcconn.userfiles.reader_warnings import reading
from hpcconn.userfiles.textfiles import (
    JsonObject,
    missing_file_problem,
    parse_numbers,
    read_json,
    read_table,
)

HEAD_RADII = (0.04, 0.14)  # m
_FIDUCIAL_NAMES = dict.fromkeys(("nas", "nasion", "nz", "fidnz"), "nasion")
_FIDUCIAL_NAMES |= dict.fromkeys(("lpa", "fidt9", "leftear"), "lpa")
_FIDUCIAL_NAMES |= dict.fromkeys(("rpa", "fidt10", "rightear"), "rpa")
# From the axes of CTF and EEGLAB (to the nose, to the left, up) to MNE's
_FROM_NOSE_FIRST = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]])
_AXES = {"captrak": np.eye(3), "elektaneuromag": np.eye(3)} | dict.fromkeys(
    ("ctf", "eeglab", "eeglab-hj", "4dbti", "kityokogawa"), _FROM_NOSE_FIRST
)
_ANGLES_ONLY = (".loc", ".locs", ".eloc", ".txt")


def read_positions(path: Path, coordinates: Path | None = None) -> Layout:
    """In m, and in head coordinates where the file has fiducials. An ideal sphere has any size.

    `coordinates` is the coordsystem.json of a table.
    """
    if problem := missing_file_problem(path):
        raise InputError(f"input.montage: {problem}")
    if path.suffix.lower() in (".tsv", ".csv"):
        return _from_table(path, coordinates)
    try:
        with reading(path):
            if path.suffix == ".fif":
                montage = mne.channels.read_dig_fif(path)
            else:
                # Given a size, MNE scales every head to it.
                size = 0.095 if path.suffix in _ANGLES_ONLY else None
                montage = mne.channels.read_custom_montage(path, head_size=size)
    except (ValueError, RuntimeError, LookupError, ImportError, SyntaxError, TypeError) as error:
        raise InputError(
            f"input.montage: MNE cannot read {path} ({error}). Give a table with the columns "
            "name, x, y and z."
        ) from None
    return _in_head(_in_metres(_with_listed_fiducials(Layout.of(montage)), path), path)


def is_bids_table(path: Path) -> bool:
    return path.name.endswith("electrodes.tsv")


def _with_listed_fiducials(layout: Layout) -> Layout:
    listed = {_FIDUCIAL_NAMES.get(name.lower()): name for name in layout.places}
    names = {mark: name for mark, name in listed.items() if mark and mark not in layout.marks}
    if not set(FIDUCIALS) <= {*names, *layout.marks}:
        return layout
    places = {name: at for name, at in layout.places.items() if name not in names.values()}
    return Layout(places, layout.marks | {mark: layout.places[n] for mark, n in names.items()})


def _unit_of(radius: float) -> float | None:
    """The m in one unit, if `radius` is that of a head in m, dm, cm or mm."""
    units = (1, 0.1, 0.01, 0.001)
    return next((unit for unit in units if HEAD_RADII[0] < unit * radius < HEAD_RADII[1]), None)


def _in_metres(layout: Layout, path: Path) -> Layout:
    """A head's size allows only one unit."""
    if len(layout.places) < FEWEST or not (radius := np.median(radii(points_of(layout.places)))):
        return layout
    if unit := _unit_of(radius):
        return layout.scaled(unit)
    if not caps.is_ideal(layout.places):
        note(f"the positions in {path} are not in m, cm or mm, and are given a usual head's size")
    return layout.scaled(np.median(radii(points_of(caps.built_in(BY_NAME).places))) / radius)


def _table_places(path: Path) -> Places:
    rows = read_table(path, ["name", "x", "y", "z"], may_lack=["x", "y", "z"])
    rows = [row for row in rows if all(row[axis] for axis in "xyz")]
    if not all(row["name"] for row in rows):
        raise InputError(f"{path} has a position without a name. Fill it in, or remove the row.")
    if twice := [name for name, count in Counter(row["name"] for row in rows).items() if count > 1]:
        raise InputError(f"{path} has several rows for {twice[0]!r}. Keep one.")
    numbers = parse_numbers([row[axis] for row in rows for axis in "xyz"], f"{path}, a position")
    return dict(zip((row["name"] for row in rows), np.reshape(numbers, (-1, 3)), strict=True))


def _from_table(path: Path, coordinates: Path | None) -> Layout:
    """Without `coordinates`, it has MNE's axes."""
    listed = _with_listed_fiducials(Layout(_table_places(path)))
    listed = Layout(caps.located(listed.places), listed.marks)
    if is_bids_table(path):  # whose stated unit is often wrong
        listed = _in_metres(listed, path)
    if coordinates is None or not listed.places:
        return _in_head(listed, path)
    sidecar = read_json(coordinates)
    system = str(sidecar.get("EEGCoordinateSystem", ""))
    if marks := listed.marks or _sidecar_fiducials(sidecar, system):
        return _in_head(Layout(listed.places, marks), path if listed.marks else coordinates)
    if system.lower() in _AXES:
        return Layout({name: _AXES[system.lower()] @ at for name, at in listed.places.items()})
    if (match := caps.recognise(listed.places)) and not match.is_mirrored:
        return caps.fitted_to_cap(listed.places, match)
    raise InputError(
        f"{coordinates}: the axes of {system!r} are not known without the three "
        "AnatomicalLandmarkCoordinates. Add those, or set input.montage."
    )


def _sidecar_fiducials(sidecar: JsonObject, system: str) -> Places:
    """In m, if it has all three in the electrodes' `system`."""
    if sidecar.get("AnatomicalLandmarkCoordinateSystem", system) != system:
        return {}
    try:
        named = {key[0].lower(): at for key, at in sidecar["AnatomicalLandmarkCoordinates"].items()}
        marks = {name: np.array(named[name[0]], float).reshape(3) for name in FIDUCIALS}
    except (LookupError, AttributeError, ValueError, TypeError):  # absent, or "n/a"
        return {}
    unit = _unit_of(float(np.linalg.norm(marks["rpa"] - marks["lpa"])) / 2)
    return {name: unit * at for name, at in marks.items()} if unit else {}


def _in_head(layout: Layout, path: Path) -> Layout:
    if layout.has_fiducials:
        lpa, nasion, rpa = (layout.marks[name] for name in FIDUCIALS)
        if not np.linalg.norm(np.cross(nasion - lpa, rpa - lpa)) > 0:
            raise InputError(f"{path}: its three fiducials lie on one line. Mend or remove them.")
    return layout.in_head()
