"""The head's place from a BIDS dataset's T1 landmarks, coordsystem.json and head shape."""

import json
import shutil

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans, rotation, translation

from hpcconn.anatomy.heads.coregistration import HeadPoints, head_points, without_face
from hpcconn.anatomy.heads.digitisation import with_sidecars
from hpcconn.anatomy.templates.cortex import built_in_file
from hpcconn.config.loading import read_study
from hpcconn.errors import InputError, Note
from hpcconn.pipeline.anatomy.coregistration import place_head
from hpcconn.recordings.datasets.bids import Dataset
from hpcconn.recordings.datasets.heads import placement
from hpcconn.simulation.study import write_head
from tests.preprocessing.support import write_study
from tests.simulated.raw import head_to_mri, neuromag_info

NAMES = ("LPA", "NAS", "RPA")
RECORDING = "sub-1/ses-2/meg/sub-1_ses-2_task-a_meg.fif"
COILS = np.array([[-0.07, 0, 0], [0, 0.105, 0], [0.08, 0, 0]])
LANDMARKS = COILS + np.array([[0, -4, 7], [1, -8, -19], [-1, -9, 2]]) / 1000
OTHER_VISIT = translation(3, 10, -12) @ rotation(0.08, 0, 0)  # mm


def in_ctf_axes(points):
    """By the definition: from between the ears, x to the nasion and z up. In cm."""
    origin = (COILS[0] + COILS[2]) / 2
    x = (COILS[1] - origin) / np.linalg.norm(COILS[1] - origin)
    return 100 * (points - origin) @ np.array([x, np.cross([0, 0, 1], x), [0, 0, 1]]).T


def named(points, suffix=""):
    return {name + suffix: point for name, point in zip(NAMES, points.tolist(), strict=True)}


@pytest.fixture(scope="module")
def anatomy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("anatomy")
    write_head(folder / "1", np.random.default_rng(0))
    (folder / "1/mri").mkdir(exist_ok=True)
    affine = np.array([[-1, 0, 0, 4], [0, 0, 1, -4], [0, -1, 0, 4], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.MGHImage(np.zeros((8, 8, 8), np.uint8), affine), folder / "1/mri/T1.mgz")
    return folder


@pytest.fixture
def root(tmp_path):
    (tmp_path / RECORDING).parent.mkdir(parents=True)
    (tmp_path / RECORDING).touch()
    return tmp_path


def write_coordsystem(root, **keys):
    (root / "sub-1/ses-2/meg/sub-1_ses-2_coordsystem.json").write_text(json.dumps(keys))


def write_t1(root, session, points=COILS, moved=False, centre=(0, 0, 0), suffix=""):
    """FreeSurfer's volume is centred on the scanner's origin, in the visit that is not `moved`."""
    image = root / f"sub-1/ses-{session}/anat/sub-1_ses-{session}_T1w.nii"
    image.parent.mkdir(parents=True, exist_ok=True)
    affine = translation(*np.subtract(centre, 2))
    nibabel.save(nibabel.Nifti1Image(np.zeros((4, 4, 4), np.uint8), affine), image)
    if points is not None:
        to_voxels = np.linalg.inv(affine) @ (OTHER_VISIT if moved else np.eye(4))
        voxels = named(apply_trans(to_voxels, 1000 * apply_trans(head_to_mri(), points)), suffix)
        sidecar = image.with_suffix(".json")
        key = "AnatomicalLandmarkCoordinates"
        earlier = json.loads(sidecar.read_text())[key] if sidecar.exists() else {}
        sidecar.write_text(json.dumps({key: earlier | voxels}))


def header(fiducials=COILS):
    info = mne.pick_info(neuromag_info(100.0), range(306))
    points = dict(zip(("lpa", "nasion", "rpa"), fiducials, strict=True))
    return info.set_montage(mne.channels.make_dig_montage(**points, coord_frame="head"))


def place(root, anatomy, info=None):
    """The method, and how far (m) the transform is from the true one."""
    own = {"use_template": False, "subjects_dir": str(anatomy)} if anatomy else {}
    source = {"bids_root": ".", "session": "2"}
    file = write_study(root, study={"subjects": ["1"]}, input=source, anatomy=own)
    found = place_head(info or header(), placement(read_study(file)[0], "1"))
    moved = apply_trans(found["trans"] @ head_to_mri(), COILS) - COILS
    return found["method"], np.linalg.norm(moved, axis=1).max()


EXACT = ("landmarks", pytest.approx(0, abs=1e-5))


def test_the_landmarks_are_those_of_the_image_that_freesurfer_had(root, anatomy):
    write_t1(root, 1)
    write_t1(root, 2, moved=True, centre=(0, 9, 0))
    with pytest.warns(Note, match="those of sub-1_ses-1_T1w.nii"):
        assert place(root, anatomy) == EXACT
    (root / "sub-1/ses-1/anat/sub-1_ses-1_T1w.json").unlink()
    with pytest.warns(Note, match="FreeSurfer was run on sub-1_ses-1_T1w.nii, and"):
        assert place(root, anatomy)[0] == "fiducials"


def test_where_the_images_do_not_tell_the_session_or_intended_for_does(root, anatomy):
    write_t1(root, 1, moved=True, centre=(0, 9, 0))
    write_t1(root, 2, centre=(0, 9, 0))
    with pytest.warns(Note, match="ses-2_T1w.nii hold only if"):
        assert place(root, anatomy) == EXACT
    shutil.rmtree(root / "sub-1/ses-2/anat")
    write_t1(root, 3, centre=(0, 9, 0))
    with pytest.warns(Note, match="nothing says which"):
        assert place(root, anatomy)[0] == "fiducials"
    write_coordsystem(root, IntendedFor=["bids::sub-1/ses-3/anat/sub-1_ses-3_T1w.nii"])
    with pytest.warns(Note, match="ses-3_T1w.nii hold only if"):
        assert place(root, anatomy) == EXACT


@pytest.mark.parametrize("suffix", ["-session{}", "_ses-0{}"])
def test_one_image_holds_the_landmarks_of_each_session(root, anatomy, suffix):
    write_t1(root, "mri", suffix=suffix.format(2))
    write_t1(root, "mri", LANDMARKS, suffix=suffix.format(1))
    assert place(root, anatomy) == EXACT


@pytest.mark.parametrize(
    ("system", "convert", "with_coils"),
    [
        ("CTF", in_ctf_axes, False),
        ("CTF", in_ctf_axes, True),
        ("CTF", lambda points: points, True),  # MNE's axes and metres, as mne-bids writes them
        ("ElektaNeuromag", lambda points: 1000 * points, False),
        ("Other", lambda points: apply_trans(OTHER_VISIT, 1000 * points), True),
    ],
)
def test_landmarks_beside_the_coils_are_matched(root, anatomy, system, convert, with_coils):
    write_t1(root, 2, LANDMARKS)
    assert place(root, anatomy)[1] > 0.01
    write_coordsystem(
        root,
        MEGCoordinateSystem=system,
        AnatomicalLandmarkCoordinates=named(convert(LANDMARKS)),
        HeadCoilCoordinates=named(convert(COILS)) if with_coils else {"coil1": [1, 2, 3]},
    )
    assert place(root, anatomy) == EXACT


def test_a_damaged_coordsystem_is_named(root, anatomy):
    swapped = named(LANDMARKS[::-1])
    write_coordsystem(root, MEGCoordinateSystem="CTF", AnatomicalLandmarkCoordinates=swapped)
    with pytest.raises(InputError, match=r"coordsystem\.json: Anatomical.*left ear"):
        place(root, anatomy)
    next(root.rglob("*coordsystem.json")).write_text("{")
    with pytest.raises(InputError, match=r"coordsystem\.json is not a valid JSON"):
        place(root, anatomy)


def scalp_points():
    scalp = mne.read_bem_surfaces(built_in_file("head"))[0]["rr"]
    points = apply_trans(np.linalg.inv(head_to_mri()), scalp)
    return without_face(points[points[:, 2] > 0][::10])


def lines(points, labels=None, separator="\t"):
    labels = labels or [f"{number + 1}{separator}" for number in range(len(points))]
    rows = zip(labels, points, strict=True)
    return "".join(label + separator.join(f"{x:.7f}" for x in row) + "\n" for label, row in rows)


def head_shape_file(kind, points):
    def digitised(each):
        return apply_trans(OTHER_VISIT, 1000 * each) / 10

    if kind == "CTF":
        return f"{len(points)}\n" + lines(in_ctf_axes(points))
    if kind == "ElektaNeuromag":
        return "x,y,z\n" + lines(1000 * points, [""] * len(points), ",")
    if kind == "isotrak":
        start = "3\t200\n//Shape file\n" + lines(digitised(COILS[[1, 0, 2]]) / 100, ["%F\t"] * 3)
        return start + lines(digitised(points) / 100, [""] * len(points))
    coils = lines(digitised(COILS), ["HPI-L ", "HPI-N ", "HPI-R "])
    landmarks = lines(digitised(LANDMARKS), ["LPA ", "NA ", "RPA "])
    return lines(digitised(points)) + (coils + landmarks) * 2


@pytest.mark.parametrize("kind", ["CTF", "ElektaNeuromag", "isotrak", "polhemus"])
def test_a_head_shape_file_is_brought_to_head_coordinates(root, kind):
    points = scalp_points()
    (root / "sub-1/ses-2/meg/shape.pos").write_text(head_shape_file(kind, points))
    write_coordsystem(
        root, DigitizedHeadPoints="shape.pos", DigitizedHeadPointsCoordinateSystem=kind
    )
    files = Dataset(root).digitisation(root / RECORDING)
    found = with_sidecars(head_points(header()), files, keep_fiducials=False)
    np.testing.assert_allclose(found.shape, points, atol=1e-6)
    own = HeadPoints(COILS, points[:30])
    assert with_sidecars(own, files, keep_fiducials=False).shape is own.shape


def test_a_head_shape_file_places_the_head_or_is_named(root):
    write_coordsystem(root, MEGCoordinateSystem="ElektaNeuromag")
    file = root / "sub-1/ses-2/meg/sub-1_ses-2_headshape.pos"
    file.touch()
    with pytest.warns(Note, match=r"without its shape: .*headshape\.pos"):
        method, without = place(root, None)
    assert method == "fiducials"
    text = head_shape_file("ElektaNeuromag", scalp_points())
    file.write_text(text.replace("x,y,z", "y,x,z"))
    with pytest.warns(Note, match="in that order"):
        assert place(root, None)[0] == "fiducials"
    file.write_text(text)
    method, error = place(root, None)
    assert method == "head shape" and error < without / 2
