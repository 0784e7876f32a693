"""CIFTI-2 for Connectome Workbench, on the grid's mesh, which is written as GIFTI surfaces."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
from nibabel import cifti2, gifti

from hpcconn import outputs as out
from hpcconn.export.contents import contents
from hpcconn.export.items import STRETCH, AllPairs, File, ParcelMatrix, Request, SourceMap
from hpcconn.export.surface import members, require_surface
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults

_STRUCTURES = ("CortexLeft", "CortexRight")
# By the file's name: the stored positions, and GIFTI's word for them
_SURFACES = {
    "white": ("position", "Anatomical"),
    "inflated": ("inflated", "Inflated"),
    "sphere": ("sphere", "Spherical"),
}


def _brain_models(
    results: SharedResults, sources: np.ndarray | slice = slice(None)
) -> cifti2.BrainModelAxis:
    """A source's vertex number is its place among those of its hemisphere."""
    hemi = (results.sources["hemi"].values == "rh").astype(int)
    sizes = np.bincount(hemi, minlength=2)
    vertex = np.arange(len(hemi)) - hemi * sizes[0]
    names = np.array([cifti2.BrainModelAxis.to_cifti_brain_structure_name(s) for s in _STRUCTURES])
    counts = dict(zip(names.tolist(), sizes.tolist(), strict=True))
    return cifti2.BrainModelAxis(names[hemi[sources]], vertex=vertex[sources], nvertices=counts)


def _save(
    path: Path, values: np.ndarray, axes: tuple[cifti2.Axis, cifti2.Axis], intent: str
) -> None:
    image = cifti2.Cifti2Image(values.astype(np.float32), axes)
    image.nifti_header.set_intent(intent, name=intent)
    image.to_filename(path)


def _write_map(results: SharedResults, item: SourceMap, path: Path) -> None:
    title = cifti2.ScalarAxis([" ".join(filter(None, item.name))])
    _save(path, item.read()[None], (title, _brain_models(results)), "ConnDenseScalar")


def _are_parcels(item: ParcelMatrix) -> bool:
    """Workbench opens no file in which parcels are empty or share a vertex."""
    rows = list((item.members or {}).values())
    return all(map(len, rows)) and len(set().union(*rows)) == sum(map(len, rows))


def _write_parcels(results: SharedResults, item: ParcelMatrix, path: Path) -> None:
    table, everything = item.read(), _brain_models(results)
    sources = members(results, item, table.index)
    parcels = [(name, everything[rows]) for name, rows in sources.items()]
    axis = cifti2.ParcelsAxis.from_brain_models(parcels)
    _save(path, table.to_numpy(float), (axis, axis), "ConnParcels")


def _write_dense(results: SharedResults, item: AllPairs, path: Path) -> None:
    """A strip of lines at a time. What lies left of a strip is read back from the lines above it.

    The file is in column order: line r, place c, is nibabel's [c, r].
    """
    grid, axis = item.grid, _brain_models(results, reader(results).read(out.GRID)["kept"])
    n_sources, sign = len(axis), -1 if item.directed else 1
    header = nibabel.Nifti2Header()
    header.set_data_shape((1, 1, 1, 1, n_sources, n_sources))
    header.set_data_dtype("<f4")
    header.set_intent("ConnDense", name="ConnDense")
    xml = cifti2.Cifti2Header.from_axes((axis, axis)).to_xml()
    header.extensions.append(nibabel.nifti1.Nifti1Extension(32, xml))
    height = max(1, 4 * STRETCH // n_sources)
    with open(path, "w+b") as file:
        header.write_to(file)
        origin = file.seek(int(header["vox_offset"]))
        for top in range(0, n_sources, height):
            bottom = min(top + height, n_sources)
            strip = np.full((bottom - top, n_sources), np.nan, "<f4")
            for line in range(top):
                above = os.pread(
                    file.fileno(), 4 * len(strip), origin + 4 * (line * n_sources + top)
                )
                strip[:, line] = sign * np.frombuffer(above, "<f4")
            span = int(grid.offsets[top]), int(grid.offsets[bottom])
            (first, second), values = grid.pairs(*span), item.read(*span)
            strip[first - top, second] = sign * values
            inside = second < bottom
            strip[second[inside] - top, first[inside]] = values[inside]
            file.write(strip.data)
            file.flush()


def _write_surface(results: SharedResults, side: int, name: str, path: Path) -> None:
    template, (stored, kind) = reader(results).read(out.TEMPLATE), _SURFACES[name]
    on_side, triangles = template["hemi"] == side, template["triangles"]
    metadata = gifti.GiftiMetaData(AnatomicalStructurePrimary=_STRUCTURES[side], GeometricType=kind)
    points = (1000 * template[stored][on_side]).astype(np.float32)
    triangles = (triangles[on_side[triangles[:, 0]]] - on_side.argmax()).astype(np.int32)
    arrays = [
        gifti.GiftiDataArray(points, "pointset", meta=metadata),
        gifti.GiftiDataArray(triangles, "triangle"),
    ]
    gifti.GiftiImage(darrays=arrays).to_filename(path)


def files(request: Request) -> Iterator[File]:
    results = request.results
    require_surface(results, "cifti")
    for name in _SURFACES:
        for side, letter in enumerate("LR"):
            yield File((name,), f".{letter}.surf.gii", partial(_write_surface, results, side, name))
    for values in contents(request, SourceMap):
        yield File(values.name, ".dscalar.nii", partial(_write_map, results, values))
    unfit = set()
    for parcels in contents(request, ParcelMatrix):
        if _are_parcels(parcels):
            yield File(parcels.name, ".pconn.nii", partial(_write_parcels, results, parcels))
        else:
            unfit.add(parcels.name[0])
    if unfit:
        request.notes.append(
            f"Left out, since their nodes overlap or have no source: {', '.join(sorted(unfit))}. "
            "--format tsv and mne-connectivity have them."
        )
    for item in contents(request, AllPairs):
        size = 4 * int(results.sources["kept"].sum()) ** 2
        yield File(item.name, ".dconn.nii", partial(_write_dense, results, item), size)
