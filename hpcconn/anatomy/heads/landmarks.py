"""Choosing among the landmarks of a subject's BIDS T1 images.

They reach FreeSurfer's surfaces through the scanner's coordinates, which hold for one visit only.
"""

import re
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from hpcconn.config.files import entities, has_entities, label_key
from hpcconn.userfiles.textfiles import JsonObject

_SAME_CENTRE = 1.0  # mm


class Landmarks(BaseModel, frozen=True):
    """BIDS landmarks in voxels of `image`, and the FreeSurfer volume made from it.

    `caveat` is told to the user. Without `voxels`, it says why none can be used.
    """

    image: Path
    voxels: JsonObject
    t1: Path
    caveat: str = ""


def choose_landmarks(
    images: dict[Path, JsonObject], recording: Path, intended: list[str], t1: Path
) -> Landmarks | None:
    """`images` are all of a subject's, each with its landmarks if it has any. `intended` are the
    file names that the recording's coordsystem.json points to."""
    marked = [image for image, voxels in images.items() if voxels]
    if not marked:
        return None
    session = entities(recording).get("ses")
    sources = _made_into(t1, list(images)) if len(images) > 1 else []
    usable = [image for image in marked if not sources or _visit(image) in map(_visit, sources)]
    if not usable:
        caveat = (
            f"FreeSurfer was run on {sources[0].name}, and the landmarks are in another session's "
            f"{marked[0].name}, so the head is fitted without them. Mark them in the former"
        )
        return Landmarks(image=marked[0], voxels={}, t1=t1, caveat=caveat)
    meant = [image for image in usable if image.name in intended]
    meant = meant or [
        image for image in usable if session and has_entities(image, {"ses": session})
    ]
    image = min(meant or usable, key=lambda image: image not in sources)
    voxels, caveat = _of_session(images[image], session), ""
    if not meant and not sources and len(set(map(_visit, usable))) > 1:
        voxels = {}
        caveat = (
            f"{' and '.join(each.name for each in usable)} have landmarks, and nothing says which "
            "FreeSurfer was run on, so the head is fitted without them. Name that image in "
            "IntendedFor of the recording's coordsystem.json"
        )
    elif not sources and len(set(map(_visit, images))) > 1:
        caveat = (
            f"the landmarks of {image.name} hold only if FreeSurfer was run on that session's "
            "image, which its T1.mgz does not confirm. If not, name transforms in anatomy.trans"
        )
    elif not meant and any(_visit(each) == session for each in set(marked) - set(usable)):
        caveat = f"the landmarks are those of {image.name}, on which FreeSurfer was run"
    return Landmarks(image=image, voxels=voxels, t1=t1, caveat=caveat)


def _visit(image: Path) -> str | None:
    return entities(image).get("ses")


def _made_into(t1: Path, images: list[Path]) -> list[Path]:
    """The images that `t1` may come from: FreeSurfer keeps the centre of the field of view."""
    centre = _centre(t1)
    return [image for image in images if np.linalg.norm(_centre(image) - centre) < _SAME_CENTRE]


def _centre(path: Path) -> np.ndarray:
    """In the scanner's coordinates (mm); NaN for an image that cannot be read."""
    import nibabel

    try:
        image = nibabel.load(path)
        return (image.affine @ [*np.divide(image.shape[:3], 2), 1])[:3]
    except Exception:  # nibabel fails in many ways on a file that is not downloaded
        return np.full(3, np.nan)


def _of_session(voxels: JsonObject, session: str | None) -> JsonObject:
    """One image can hold each session's: "NAS-session1" in BIDS, "NAS_ses-1" from mne-bids."""
    of_session = {}
    for name, value in voxels.items() if session and isinstance(voxels, dict) else ():
        found = re.fullmatch(r"(?i)(lpa|rpa|nasion|nas)[-_](.+)", name)
        labels = (found[2], re.sub(r"(?i)^ses(sion)?[-_]?", "", found[2])) if found else ()
        if found and label_key("ses", session or "") in [label_key("ses", each) for each in labels]:
            of_session[found[1]] = value
    return of_session or voxels
