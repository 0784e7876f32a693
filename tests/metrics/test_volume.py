"""Volume grids, their atlases, and NIfTI files."""

import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose

import hpcconn
from hpcconn.anatomy.templates import cortex
from hpcconn.anatomy.templates.volume import volume_geometry, volume_grid
from hpcconn.anatomy.templates.volume_atlas import read_label_names
from hpcconn.errors import InputError
from tests.metrics.support import LINKS, one_subject

NAMES = {1: "Précuneus L", 2: "right front", 41: "Right-Cerebral-White-Matter"}


def test_the_grid_follows_a_subjects_shape(tmp_path):
    template = cortex.head_files(None)
    matrix = np.array([[0.9, 0.05, 0], [-0.05, 1.1, 0.02], [0, 0.03, 0.95]])
    order = np.random.default_rng(0).permutation(10242)
    for name, paths in ("white", template.white), ("sphere.reg", template.registered_sphere):
        for hemisphere, path in zip(cortex.HEMISPHERES, paths, strict=True):
            points, triangles = cortex.read_surface(path)
            points = points @ matrix + [0.003, -0.01, 0.02] if name == "white" else points
            target = tmp_path / "surf" / f"{hemisphere}.{name}"
            cortex.write_surface(target, points[order], np.argsort(order)[triangles])
    grid = volume_grid(template, 0.02)
    positions, _ = volume_geometry(grid, cortex.head_files(tmp_path), morph=True)
    assert_allclose(positions, grid["position"] @ matrix + [0.003, -0.01, 0.02], atol=1e-6)
    assert_allclose(np.linalg.norm(np.subtract(*grid["position"][grid["edges"].T]), axis=1), 0.02)


def test_a_link_is_found_in_a_volume_and_exported_to_the_right_voxel(linked, cli):
    # 4 mm voxels with the first axis running leftward, as in many atlases
    affine = np.array([[-4, 0, 0, 90], [0, 4, 0, -126], [0, 0, 4, -72], [0, 0, 0, 1.0]])
    places = apply_affine(affine, np.moveaxis(np.indices((46, 55, 46)), 0, -1)) / 1000
    labels, planted = np.full(places.shape[:3], 41, np.int16), LINKS.planted()[1]
    for label, centre in enumerate(planted, 1):
        labels[np.linalg.norm(places - centre, axis=-1) < 0.02] = label
    nibabel.save(nibabel.Nifti1Image(labels, affine), linked / "atlas.nii.gz")
    table = "index\tname\n" + "".join(f"{label}\t{name}\n" for label, name in NAMES.items())
    (linked / "atlas.tsv").write_text(table, encoding="utf-8")
    study = one_subject(
        linked,
        study={"conditions": {"leftward": ["leftward"]}},
        anatomy={"volume_spacing": 0.012},
        parcels={"atlas": "atlas.nii.gz", "atlas_labels": "atlas.tsv"},
        connectivity={
            "metrics": ["imaginary_coherence", "psi"],
            "parcel_metrics": ["psi"],
            "seeds": {"left": {"position": planted[0].tolist()}},
            "chunk_pairs": None,
        },
    )
    results = hpcconn.run(study, workers=0)
    values = results.connectivity()[0, 0, 0].compute()
    peak = values[int(values.values.argmax())]
    found = results.sources.isel(source=[int(peak.source_a), int(peak.source_b)])
    assert np.linalg.norm(found["position"] - planted, axis=1).max() < 0.012
    assert list(found["parcel"]) == [NAMES[1], NAMES[2]]
    assert set(results.sources["parcel"].values) == {"", NAMES[1], NAMES[2]}
    psi = results.connectivity("psi")[0, 0, 0].compute()
    assert psi[int(values.values.argmax())] < -0.03
    a, b = results.parcel_sources()[0, 0].values
    between = psi[(psi.source_a == a) & (psi.source_b == b)].item()
    assert_allclose(results.parcel_coupling()[0, 0, 0, 0, 1], between, atol=1e-6)

    assert cli("export", results.path, "--format", "nifti", "--to", linked / "out")[0] == 0
    image = nibabel.load(next((linked / "out").glob("**/seed*imaginary*.nii.gz")))
    voxels = image.get_fdata()
    at = apply_affine(image.affine, np.unravel_index(np.nanargmax(voxels), voxels.shape)) / 1000
    assert np.linalg.norm(at - planted[1]) < 0.012
    indices = apply_affine(np.linalg.inv(image.affine), 1000 * results.sources["position"].values)
    assert_allclose(voxels[tuple(indices.round().astype(int).T)], results.seed_map()[0, 0, 0])


def test_nifti_is_refused_for_a_cortical_grid(finished, cli, tmp_path):
    code, printed = cli("export", finished.path, "--format", "nifti", "--to", tmp_path / "out")
    assert code == 2
    assert "needs a volume grid" in printed


@pytest.mark.parametrize(
    "text",
    [
        "Index;Name;color\r\n1;Précuneus L;#f00\r\n2;right front;#0f0\r\n",
        "name,id\nPrécuneus L,1.0\n\nright front,2\n",
        "1\tPrécuneus L\n2\tright front\n",
        "# No. Label Name: R G B A\n\n1   Précuneus L   70 130 180 0\n2   right front 1 2 3 0\n",
        "1 Précuneus L 2001\n2 right front 2002\n",
    ],
)
def test_label_tables_in_every_usual_form(tmp_path, text):
    (tmp_path / "labels.txt").write_bytes(text.encode("cp1252"))
    assert read_label_names(tmp_path / "labels.txt") == {1: NAMES[1], 2: NAMES[2]}


@pytest.mark.parametrize("text", ["left\nright\n", "1\tleft\n1\tright\n"])
def test_a_label_table_that_could_mislabel_is_refused(tmp_path, text):
    (tmp_path / "labels.txt").write_text(text)
    with pytest.raises(InputError, match=r"labels\.txt"):
        read_label_names(tmp_path / "labels.txt")
