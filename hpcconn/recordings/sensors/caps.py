"""The caps that MNE knows: recognising one in a list of positions, and laying it on a head.

Makers give their caps as angles on an ideal sphere, whose equator runs through Fpz, T7 and Oz. On
a head, that plane is tilted by 8 degrees against the fiducials', and its centre lies 16 mm further
forward than MNE puts it. Taken for measured positions, such a sphere moves every source.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import mne
import numpy as np
import scipy

from hpcconn.errors import InputError, suggest
from hpcconn.methods.inverse.orientations import sphere_centre
from hpcconn.recordings.sensors.electrode_names import Places, electrode_key, places_of

FEWEST = 8  # electrodes
BY_NAME = "standard_1005"
FIDUCIALS = ("lpa", "nasion", "rpa")
# These have 10-10 labels, in the order of the amplifier's sockets A1 to B32.
_WITH_SOCKETS = ("biosemi16", "biosemi32", "biosemi64")
# Caps whose names are numbers, which another size of cap has in other places
NUMBERED_CAPS = (
    *_WITH_SOCKETS,
    *(f"biosemi{size}" for size in (128, 160, 256)),
    *(f"GSN-HydroCel-{size}" for size in ("32", "65_1.0", "129", "257")),
    *("easycap-M10", "easycap-M43", "mgh60", "mgh70"),
)
# In m, after the best affine map: the median within one cap, and the most for one electrode
_SAME_CAP, _SAME_PLACE = 0.013, 0.035


@dataclass(frozen=True)
class Layout:
    """Electrodes, with the `marks` of their frame that are known: `FIDUCIALS`, "hsp" and "hpi"."""

    places: Places
    marks: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, montage: mne.channels.DigMontage) -> Layout:
        found = montage.get_positions()
        marks = {key: found[key] for key in (*FIDUCIALS, "hsp", "hpi") if found[key] is not None}
        return cls(located(found["ch_pos"] or {}), marks)

    @property
    def has_fiducials(self) -> bool:
        return all(name in self.marks for name in FIDUCIALS)

    def moved(self, trans: np.ndarray) -> Layout:
        """By an affine (4, 4)."""
        places, marks = (
            {name: mne.transforms.apply_trans(trans, at) for name, at in each.items()}
            for each in (self.places, self.marks)
        )
        return Layout(places, marks)

    def scaled(self, factor: float) -> Layout:
        return self.moved(np.diag([factor, factor, factor, 1.0]))

    def in_head(self) -> Layout:
        """In the coordinates that its fiducials define, if it has them."""
        if not self.has_fiducials:
            return self
        lpa, nasion, rpa = (self.marks[name] for name in FIDUCIALS)
        return self.moved(mne.transforms.get_ras_to_neuromag_trans(nasion, lpa, rpa))


def located(places: Mapping[str, np.ndarray]) -> Places:
    """Files write zeros or NaN for an unknown position."""
    return {name: at for name, at in places.items() if np.isfinite(at).all() and at.any()}


def points_of(places: Mapping[str, np.ndarray]) -> np.ndarray:
    """(electrode, 3)"""
    return np.array(list(places.values()), float).reshape(-1, 3)


def radii(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points - sphere_centre(points), axis=1)


def directions(points: np.ndarray) -> np.ndarray:
    """Unit vectors (electrode, 3) from the centre of the sphere through `points`."""
    return (points - sphere_centre(points)) / radii(points)[:, None]


def is_ideal(places: Places) -> bool:
    """Whether they lie on a sphere, in any unit. The radius of a whole head varies by 6%."""
    if len(points := points_of(places)) < FEWEST:
        return False
    for _ in range(len(points) // 16):  # a few may have been added by hand
        points = np.delete(points, np.abs(radii(points) - np.median(radii(points))).argmax(), 0)
    if not radii(points).all():
        return False
    # Rounded numbers are allowed for, except in a patch of scalp, which is nearly spherical too.
    is_patch = np.linalg.norm(directions(points).mean(axis=0)) > 0.7
    return bool(radii(points).std() < (0.002 if is_patch else 0.006) * radii(points).mean())


def montage_name(name: str) -> str:
    """MNE's spelling of one of its montages."""
    known = {each.lower(): each for each in mne.channels.get_builtin_montages()}
    # MNE 1.13 renamed the standard montages after the head that they lie on.
    known |= {key.replace("colin27", "standard"): each for key, each in known.items()}
    if name.lower() not in known:
        raise InputError(
            f"input.montage: {name!r} is no file and no montage. {suggest(name, known)}"
        )
    return known[name.lower()]


@cache
def built_in(name: str) -> Layout:
    """As MNE has it, in head coordinates."""
    return Layout.of(mne.channels.make_standard_montage(montage_name(name))).in_head()


def standard_fiducials() -> dict[str, np.ndarray]:
    return {name: built_in(BY_NAME).marks[name] for name in FIDUCIALS}


def _interpolated(known: np.ndarray, on_head: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where the directions `wanted` (n, 3) lie on the head, from where the `known` ones do."""
    # The smoothing allows for two names of one place, such as T3 and T7.
    return scipy.interpolate.RBFInterpolator(known, on_head, smoothing=1e-9)(wanted)


def laid_on_head(sphere: Places) -> Layout:
    """An upright ideal sphere on the standard head, as BioSemi's 10-10 angles map onto it."""
    angles = built_in("biosemi64").places
    on_head = points_of(places_of(list(angles), built_in(BY_NAME).places))
    moved = _interpolated(directions(points_of(angles)), on_head, directions(points_of(sphere)))
    return Layout(dict(zip(sphere, moved, strict=True)), standard_fiducials())


@cache
def known_cap(name: str) -> Layout:
    """`BY_NAME` or one of `NUMBERED_CAPS` on a head, under the names of its sockets."""
    cap = built_in(name)
    cap = laid_on_head(cap.places) if is_ideal(cap.places) else cap
    if name not in _WITH_SOCKETS:
        return cap
    places = {f"{'AB'[n // 32]}{n % 32 + 1}": at for n, at in enumerate(cap.places.values())}
    return Layout(places, cap.marks)


def named_cap(name: str, channels: Sequence[str]) -> Layout:
    """One of MNE's montages, under the labels or the sockets' names, whichever `channels` have."""
    spellings = [built_in(name)]
    if (name := montage_name(name)) in _WITH_SOCKETS:
        spellings.append(known_cap(name))
    return max(spellings, key=lambda cap: len(places_of(channels, cap.places)))


@cache
def cap_keys(name: str) -> frozenset[str]:
    return frozenset(map(electrode_key, known_cap(name).places))


def is_electrode_name(name: str) -> bool:
    return any(electrode_key(name) in cap_keys(cap) for cap in (BY_NAME, *NUMBERED_CAPS))


@dataclass(frozen=True)
class Match:
    """Positions that are those of a known `cap`, in whatever unit and axes.

    usual: where the cap has the electrodes that agree with it.
    strays: the electrodes that lie elsewhere than their names belong.
    turn: (3, 3), the rotation or reflection that brings the positions onto the cap.
    """

    cap: str
    usual: Places
    strays: list[str]
    turn: np.ndarray

    @property
    def angles(self) -> np.ndarray:
        """Degrees about x, y and z."""
        return scipy.spatial.transform.Rotation.from_matrix(self.turn).as_rotvec(degrees=True)

    @property
    def is_mirrored(self) -> bool:
        return bool(np.linalg.det(self.turn) < 0)

    @property
    def fault(self) -> str | None:
        """How the axes are wrong. A tilt up to 30 degrees can come from the fiducials."""
        if self.is_mirrored:
            return "mirrored"
        angle = np.linalg.norm(self.angles)
        return f"turned by {angle:.0f} degrees" if angle > 30 else None


def _best_turn(given: np.ndarray, usual: np.ndarray) -> np.ndarray:
    left, sizes, right = np.linalg.svd((usual - usual.mean(0)).T @ (given - given.mean(0)))
    # Electrodes in one plane, such as a headband's, fit their mirror image equally well.
    if np.linalg.det(left @ right) < 0 and sizes[2] < 0.01 * sizes[0]:
        left[:, 2] *= -1
    return left @ right


def recognise(places: Places) -> Match | None:
    """The known cap that has most of these names in the same arrangement, if there is one."""
    found = []
    for cap in (BY_NAME, *NUMBERED_CAPS):
        usual = places_of(list(places), known_cap(cap).places)
        if len(usual) < max(FEWEST, len(places) / 2):
            continue
        given = points_of({name: places[name] for name in usual})
        design = np.column_stack([given / np.abs(given).max(), np.ones(len(given))])
        fitted = design @ np.linalg.lstsq(design, points_of(usual), rcond=None)[0]
        gaps = np.linalg.norm(fitted - points_of(usual), axis=1)
        if np.median(gaps) < _SAME_CAP:
            strays = [name for name, gap in zip(usual, gaps, strict=True) if gap > _SAME_PLACE]
            turn = _best_turn(given, points_of(usual))
            agreeing = {name: at for name, at in usual.items() if name not in strays}
            found.append((np.median(gaps), Match(cap, agreeing, strays, turn)))
        if found and cap == BY_NAME:
            break
    return min(found, key=lambda each: each[0])[1] if found else None


def as_known_cap(sphere: Places, match: Match) -> Layout:
    """An ideal sphere's electrodes where the cap has them, and any others in between."""
    toward = dict(zip(sphere, directions(points_of(sphere)), strict=True))
    places = dict(match.usual)
    if others := {name: at for name, at in toward.items() if name not in places}:
        known = points_of({name: toward[name] for name in places})
        between = _interpolated(known, points_of(places), points_of(others))
        places |= dict(zip(others, between, strict=True))
    return Layout({name: places[name] for name in sphere}, known_cap(match.cap).marks)


def fitted_to_cap(places: Places, match: Match) -> Layout:
    """Measured positions (m) in unknown axes, turned and shifted onto the cap, at their size."""
    middle = points_of({name: places[name] for name in match.usual}).mean(axis=0)
    usual_middle = points_of(match.usual).mean(axis=0)
    moved = {name: match.turn @ (at - middle) + usual_middle for name, at in places.items()}
    return Layout(moved, known_cap(match.cap).marks)
