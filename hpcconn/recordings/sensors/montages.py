"""Where electrodes lie: by a montage, a table, the recording itself, or their names."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np

from hpcconn.errors import InputError, note
from hpcconn.methods.inverse.orientations import sphere_centre
from hpcconn.recordings.sensors import caps
from hpcconn.recordings.sensors.caps import BY_NAME, FEWEST, Layout, Match, points_of
from hpcconn.recordings.sensors.electrode_names import Places, electrode_key, places_of, some_of
from hpcconn.recordings.sensors.montage_files import HEAD_RADII, is_bids_table, read_positions

# Of the sphere through the electrodes, in head coordinates
_USUAL_CENTRE = np.array([0.0, 0.015, 0.045])
_AXES_ADVICE = "Its x must point right, y to the nose and z up. Mend it, or name other positions."
# An amplifier has up to 8 further inputs, which may be numbered on from the cap's.
_FURTHER_INPUTS = 8
# Degrees about x, y and z by which a cap may sit askew. Labs mark the ears at different heights.
_USUAL_ANGLES = np.array([20, 12, 12])
_WIDEST_GAP = 0.15  # m from an electrode to the next


def locate(
    info: mne.Info,
    names: list[str],
    montage: Path | str | None,
    coordinates: Path | None,
    where: object,
) -> mne.channels.DigMontage:
    """A montage in head coordinates, of those electrodes among `names` that have a position."""
    given, named = _given_layout(info, names, montage, coordinates)
    source = named or str(where)
    match = caps.recognise(given.places)
    if montage:
        good = [name for name in names if name not in info["bads"]]
        _check_size(names, good, given.places, match, montage, where)
    used = places_of(names, given.places)
    _check_enough(names, used, source, where)
    if caps.is_ideal(given.places):
        placed = _from_sphere(given.places, match, source, is_named=isinstance(montage, str))
    elif isinstance(montage, str):
        placed = given
    else:
        placed = _from_measured(Layout(used, given.marks), caps.recognise(used), source)
    marks = placed.marks
    if info["dig"] and len(mne.pick_types(info, meg=True, exclude=())):
        marks = _recorded_marks(info) or marks  # which place the head under the MEG sensors too
    if not _are_measured(marks):  # the template's lie on the head's axes too
        marks = marks | caps.standard_fiducials()
    return mne.channels.make_dig_montage(
        places_of(names, placed.places), **marks, coord_frame="head"
    )


def _given_layout(
    info: mne.Info, names: list[str], montage: Path | str | None, coordinates: Path | None
) -> tuple[Layout, str | None]:
    """The first positions that there are, and the name of their source if not the recording."""
    if isinstance(montage, str):
        return caps.named_cap(montage, names), montage
    if montage:
        listed = read_positions(montage, coordinates)
        # BIDS datasets have tables of nothing but n/a.
        if listed.places or not is_bids_table(montage):
            return listed, str(montage)
    stored = caps.located(
        {each["ch_name"]: each["loc"][:3] for each in info["chs"] if each["ch_name"] in names}
    )
    standard = caps.built_in(BY_NAME)
    names_will_do = stored.keys() <= places_of(names, standard.places).keys()
    if len(stored) < FEWEST or (names_will_do and caps.is_ideal(stored)):
        return standard, BY_NAME
    return Layout(stored, _recorded_marks(info)), None


def _recorded_marks(info: mne.Info) -> dict[str, np.ndarray]:
    montage = info.get_montage() if info["dig"] else None
    return Layout.of(montage).marks if montage else {}


def _are_measured(marks: dict[str, np.ndarray]) -> bool:
    """MNE makes up missing fiducials, all at one distance from the origin."""
    if any(key not in marks for key in caps.FIDUCIALS):
        return False
    return not np.allclose([-marks["lpa"][0], marks["rpa"][0]], marks["nasion"][1], atol=1e-7)


def _overlap(keys: set[str], cap: frozenset[str]) -> float:
    return len(keys & cap) / len(keys | cap)


def _likeliest_cap(keys: set[str]) -> str:
    return max(caps.NUMBERED_CAPS, key=lambda cap: _overlap(keys, caps.cap_keys(cap)))


def _check_enough(names: list[str], used: Places, source: str, where: object) -> None:
    """Only channels that are named like electrodes count: a headset has more of other kinds."""
    unplaced = [name for name in names if name not in used]
    lacking = [name for name in unplaced if caps.is_electrode_name(name)]
    if len(used) >= max(FEWEST, len(lacking)):
        return
    keys = set(map(electrode_key, lacking + list(used)))
    cap = _likeliest_cap(keys)
    advice = "Bipolar channels, and channels with different references, cannot be used."
    if _overlap(keys, caps.cap_keys(cap)) > 0.9:
        advice = f'Its names are those of "{cap}", if that is the cap that was worn.'
    raise InputError(
        f"{where}: there is no position for {len(unplaced)} of its {len(names)} electrodes, such "
        f"as {', '.join((lacking or unplaced)[:3])}, in {source}. Name the cap or a file in "
        f"input.montage. {advice}"
    )


def _series(key: str) -> str | None:
    """What stands before an electrode's number. BioSemi's banks A to H are one series."""
    numbered = re.fullmatch(r"(\D*)\d+", key)
    return re.sub(r"^[a-h]$", "a", numbered[1]) if numbered else None


def _check_size(
    names: Sequence[str],
    good: Sequence[str],
    cap: Places,
    match: Match | None,
    montage: Path | str,
    where: object,
) -> None:
    """Caps of one maker reuse names such as A1 or E1, for other places."""
    used = list(places_of(names, cap))
    n_used, n_standard = len(used), len(places_of(used, caps.built_in(BY_NAME).places))
    if n_used < FEWEST or n_standard >= n_used / 2:
        return
    # A subject's file may lack some of the cap's electrodes.
    listed = frozenset(map(electrode_key, cap))
    in_cap = listed | (caps.cap_keys(match.cap) if match else set())
    series = {_series(key) for key in in_cap} - {None}
    # Sockets that were recorded without an electrode can be marked bad.
    beyond = {key for key in map(electrode_key, good) if _series(key) in series} - in_cap
    worn = beyond | (set(map(electrode_key, names)) & in_cap)
    likeliest = _likeliest_cap(worn)
    is_other = _overlap(worn, caps.cap_keys(likeliest)) > max(0.85, _overlap(worn, listed) + 0.1)
    advice = "Name the right cap, or a file of positions for each subject."
    if len(beyond) > (_FURTHER_INPUTS if match else len(cap) / 2):
        raise InputError(
            f"input.montage: {where} has {len(worn)} electrodes where {montage} has {len(cap)}, "
            f"and a larger cap has these names in other places. {advice} If the other channels "
            "were not connected, remove them from the recording."
        )
    is_smaller = is_other and len(worn) < len(cap)
    if (match and is_smaller) or (isinstance(montage, str) and n_used < 0.6 * len(cap)):
        raise InputError(
            f"input.montage: {where} has {n_used} of the {len(cap)} electrodes of {montage}, and "
            f"a smaller cap has these names in other places. {advice}"
        )


def _from_sphere(sphere: Places, match: Match | None, source: str, is_named: bool) -> Layout:
    if match:
        if match.fault:
            note(
                f"the ideal sphere in {source} is {match.fault}. It is that of {match.cap}, whose "
                "positions are used instead"
            )
        _note_strays(match, source)
        return caps.as_known_cap(sphere, match)
    toward = caps.directions(points_of(sphere))
    is_upright = toward[:, 2].mean() > np.abs(toward[:, :2].mean(axis=0)).max()
    # A cap's left mirrors its right, and its front differs from its back.
    is_sideways = _asymmetry(toward, axis=0) > 0.005 + 4 * _asymmetry(toward, axis=1)
    if is_sideways or not is_upright:
        raise InputError(f"{source} has its electrodes on a sphere that is turned. {_AXES_ADVICE}")
    placed = caps.laid_on_head(sphere)
    _check_names(placed.places, source)
    if not is_named:
        note(
            f"{source} has an unknown cap on an ideal sphere. It is laid on the head with y to the "
            "nose and its equator through Fpz, T7 and Oz. If that is wrong, set input.montage"
        )
    return placed


def _asymmetry(toward: np.ndarray, axis: int) -> float:
    """The mean angle, in radians, from each electrode's mirror image to the nearest electrode."""
    mirrored = toward * np.where(np.arange(3) == axis, -1, 1)
    return float(np.linalg.norm(toward[:, None] - mirrored, axis=2).min(axis=1).mean())


def _from_measured(given: Layout, match: Match | None, source: str) -> Layout:
    points = points_of(given.places)
    if not HEAD_RADII[0] < (radius := np.median(caps.radii(points))) < HEAD_RADII[1]:
        raise InputError(
            f"{source} puts the electrodes on a head with a radius of {radius:.3g} m, so its unit "
            "cannot be right. Convert the positions to metres, or set input.montage."
        )
    _check_shape(given.places, source)
    if match is None:
        _check_names(given.places, source)
        width, length, _ = np.ptp(points, axis=0)
        if width > 1.08 * length:
            note(
                f"the electrodes of {source} span more across than along. Does y point to the nose?"
            )
    elif match.fault:
        raise InputError(
            f"{source} has its electrodes {match.fault} against where their names belong. "
            f"{_AXES_ADVICE}"
        )
    else:
        _note_strays(match, source)
    if sphere_centre(points)[2] < 0.01:
        note(f"the positions in {source} are about the head's centre, and are moved up onto a head")
        return _onto_head(given.places, match)
    if match and (np.abs(match.angles) > _USUAL_ANGLES).any():
        note(
            f"the electrodes of {source} are turned by {np.linalg.norm(match.angles):.0f} degrees "
            "against where their names belong. Check its fiducials, or set input.montage"
        )
    return given


def _check_shape(places: Places, source: str) -> None:
    points = points_of(places)
    gaps = np.sort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)[:, 1]
    if astray := [name for name, gap in zip(places, gaps, strict=True) if gap > _WIDEST_GAP]:
        raise InputError(
            f"{source} puts {some_of(astray)} far from all other electrodes. Mend the position, "
            "or remove it."
        )
    centred = points - points.mean(axis=0)
    extents, distances = np.linalg.svd(centred, compute_uv=False), np.linalg.norm(centred, axis=1)
    # A headband lies in one plane too, but has no electrode in its middle.
    if extents[2] < 0.01 * extents[0] and distances.min() < 0.3 * distances.max():
        raise InputError(
            f"{source} has all electrodes in one plane, as a layout for drawing has. Name "
            "positions in three dimensions, or the cap, in input.montage."
        )


def _onto_head(places: Places, match: Match | None) -> Layout:
    """Axes through the head's centre are not the fiducials', so a known cap gives their tilt."""
    if match is None:
        shift = _USUAL_CENTRE - sphere_centre(points_of(places))
        return Layout({name: at + shift for name, at in places.items()})
    return caps.fitted_to_cap(places, match)


def _note_strays(match: Match, source: str) -> None:
    # Labs adapt their numbered caps, but a 10-05 name says where an electrode is.
    if match.strays and match.cap == BY_NAME:
        note(
            f"{source} puts these electrodes far from where their names belong: "
            f"{some_of(match.strays)}. If they were not moved on purpose, mend their positions"
        )


def _check_names(places: Places, source: str) -> None:
    """For positions of no known cap, which may yet have standard names."""
    usual = places_of(list(places), caps.built_in(BY_NAME).places)
    if len(usual) < max(FEWEST, len(places) / 2):
        return
    given, expected = points_of({name: places[name] for name in usual}), points_of(usual)
    gap = np.median(np.linalg.norm(given - given.mean(0) - expected + expected.mean(0), axis=1))
    if gap > 0.025:
        raise InputError(
            f"{source} puts the electrodes a median of {100 * gap:.0f} cm from where their names "
            f"belong. See that each name has its own row's position. {_AXES_ADVICE}"
        )
