"""ConPy's connectivity files, as the arrays that `cluster_test` takes."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcconn.anatomy.templates import cortex
from hpcconn.errors import InputError, note
from hpcconn.outputs.items import NamedItems
from hpcconn.userfiles.textfiles import missing_file_problem

Files = str | Path | Iterable[str | Path]


@dataclass(frozen=True)
class ConpyConnectivity:
    """What `read_conpy` found.

    values: (file, pair), in the order of the first file's pairs.
    pairs: (2, pair), indices of `positions`.
    positions: (source, 3), in the template's MRI coordinates, m; for parcels, their centres.
    vertices: the sources' vertex numbers on the template, left and right; None for parcels.
    labels: the parcels' names; None for sources.
    """

    values: np.ndarray
    pairs: np.ndarray
    positions: np.ndarray
    vertices: list[np.ndarray] | None
    labels: list[str] | None


def _read_state(path: Path) -> dict[str, Any]:
    import h5io

    if problem := missing_file_problem(path):
        raise InputError(problem)
    try:
        state = h5io.read_hdf5(path, title="conpy")
        nodes = state["labels"] if state["type"] == "label" else np.concatenate(state["vertices"])
        pairs = state["pairs"] = np.asarray(state["pairs"], np.int64)
        if (
            pairs.shape != (2, len(state["data"]))
            or not ((pairs >= 0) & (pairs < len(nodes))).all()
        ):
            raise ValueError("its pairs do not match its values or its sources")
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a whole ConPy connectivity file ({error}). Save it again with ConPy."
        ) from None
    if state.get("directed") or np.iscomplexobj(state["data"]):
        raise InputError(
            f"{path} holds directed or complex values, and bundles of plain pairs cannot."
        )
    return state


@dataclass(frozen=True)
class _Template:
    subjects_dir: Path | None
    name: str
    spacing: str

    @cached_property
    def surfaces(self) -> cortex.TemplateSurfaces:
        if self.subjects_dir and (
            self.name != "fsaverage" or (self.subjects_dir / self.name).exists()
        ):
            return cortex.template_surfaces(self.subjects_dir / self.name)
        if self.name != "fsaverage":
            raise InputError(f"Only fsaverage is built in. Give subjects_dir for {self.name!r}.")
        return cortex.template_surfaces(None)

    @cached_property
    def grid(self) -> NamedItems:
        return cortex.template_grid(self.surfaces, self.spacing)

    def vertices(self, path: Path, state: dict[str, Any]) -> list[np.ndarray]:
        """The template's vertex for each of the file's, by hemisphere."""
        subject, in_file = (
            state.get("subject"),
            [np.asarray(v, np.int64) for v in state["vertices"]],
        )
        if subject is None:
            note(f"{path} names no subject, so its vertices are taken for those of {self.name}")
        if subject in (None, self.name):
            return in_file
        if self.subjects_dir is None:
            raise InputError(
                f"{path} is on the cortex of {subject!r}, not of {self.name!r}. Give subjects_dir "
                "and the spacing of the template's source space, or name it as the template."
            )
        hemi, spheres = self.grid["hemi"], cortex.head_files(self.subjects_dir / subject)
        morphed = cortex.morphed_vertices(hemi, self.grid["sphere"], spheres.registered_sphere)
        found = []
        for side, vertices in enumerate(in_file):
            back = dict(zip(morphed[hemi == side], self.grid["vertex"][hemi == side], strict=True))
            if not back.keys() >= set(vertices):
                raise InputError(
                    f"The sources of {path} are not the {self.spacing} grid of {self.name} morphed "
                    f"to {subject!r}. Give the right spacing, or use ConPy's to_original_src first."
                )
            found.append(np.array([back[vertex] for vertex in vertices], np.int64))
        return found

    def positions(self, path: Path, vertices: list[np.ndarray]) -> np.ndarray:
        points = [cortex.read_surface(surface)[0] for surface in self.surfaces.white]
        if any(v.max(initial=0) >= len(p) for v, p in zip(vertices, points, strict=True)):
            raise InputError(
                f"{path} has vertices beyond the {len(points[0]):,} of {self.surfaces.white[0]}. "
                f"Give a subjects_dir that holds the whole {self.name}."
            )
        return np.vstack([p[v] for p, v in zip(points, vertices, strict=True)])


def _paths(files: Files) -> list[Path]:
    listed = [files] if isinstance(files, str | os.PathLike) else files
    return [Path(file).expanduser() for file in listed]


def _on_template(path: Path, template: _Template) -> tuple[ConpyConnectivity, np.ndarray]:
    """One file with its sources in template order, and a number for each of them."""
    state = _read_state(path)
    values = np.asarray(state["data"], np.float64)
    if state["type"] == "label":
        names = [label["name"] for label in state["labels"]]
        centres = np.array([np.mean(label["pos"], axis=0) for label in state["labels"]])
        return ConpyConnectivity(values, state["pairs"], centres, None, names), np.array(names)
    left, right = template.vertices(path, state)
    numbers = np.concatenate([left, right + 2**32])
    vertices = [np.sort(left), np.sort(right)]
    pairs = np.argsort(np.argsort(numbers))[state["pairs"]]
    positions = template.positions(path, vertices)
    return ConpyConnectivity(values, pairs, positions, vertices, None), np.sort(numbers)


def _keys(found: ConpyConnectivity) -> np.ndarray:
    return found.pairs.min(axis=0) * len(found.positions) + found.pairs.max(axis=0)


def read_conpy(
    files: Files,
    minus: Files | None = None,
    *,
    subjects_dir: str | Path | None = None,
    template: str = "fsaverage",
    spacing: str = "ico4",
) -> ConpyConnectivity:
    """Read files that ConPy saved. All must have the same pairs, in any order.

    Parameters
    ----------
    files : one file, or one for each subject
    minus : as many files again, whose values are subtracted: the other condition
    subjects_dir : FreeSurfer's folder. Not needed for files on fsaverage up to ico5.
    template : the subject whose source space was morphed to all others
    spacing : of that source space. It is used for files that are on a subject's own cortex.
    """
    added, subtracted = _paths(files), [] if minus is None else _paths(minus)
    if not added or (minus is not None and len(subtracted) != len(added)):
        raise InputError(
            f"Got {len(added)} files, and {len(subtracted)} to subtract. Give one a subject."
        )
    folder = Path(subjects_dir).expanduser() if subjects_dir else None
    space = _Template(folder, template, spacing)
    first, sources = _on_template(added[0], space)
    values, keys = np.zeros((len(added), len(first.values))), _keys(first)
    for index, path in enumerate(added + subtracted):
        found, its_sources = _on_template(path, space) if index else (first, sources)
        its_keys, ordered = _keys(found), found.values
        same = np.array_equal(sources, its_sources)
        if same and not np.array_equal(keys, its_keys):
            order = np.argsort(its_keys)
            if same := np.array_equal(np.sort(keys), its_keys[order]):
                ordered = ordered[order[np.searchsorted(its_keys[order], keys)]]
        if not same:
            raise InputError(
                f"{path} has other sources or pairs than {added[0]}. Compute all on one grid."
            )
        values[index % len(added)] += ordered if index < len(added) else -ordered
    return ConpyConnectivity(values, first.pairs, first.positions, first.vertices, first.labels)
