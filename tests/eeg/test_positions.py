"""Caps, digitised positions and channel names, against where the electrodes are known to be."""

import json

import mne
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hpcconn.config.loading import load_study
from hpcconn.engine.task import summarize
from hpcconn.errors import InputError, Note
from hpcconn.recordings.datasets.runs import runs
from hpcconn.recordings.raw import open_run
from hpcconn.recordings.sensors.electrodes import (
    Electrodes,
    eeg_names,
    electrode_positions,
    use_electrodes,
)
from tests.eeg import support
from tests.simulated.eeg import CLINICAL, DENSE, OLD_NAMES, standard_montage

STANDARD = mne.channels.transform_to_head(standard_montage()).get_positions()
FIDUCIALS = np.array([STANDARD[name] for name in ("lpa", "nasion", "rpa")])
SOCKETS = [f"{bank}{number}" for bank in "ABCDEFGH" for number in range(1, 33)]
pytestmark = pytest.mark.filterwarnings("error::hpcconn.errors.Note")


def standard(names):
    return np.array([STANDARD["ch_pos"][name] for name in names])


def cap(name):
    """Its names, and its positions as its maker gives them."""
    places = mne.channels.make_standard_montage(name).get_positions()["ch_pos"]
    return list(places), np.array(list(places.values()))


def turned(points, **degrees):
    return Rotation.from_euler("".join(degrees), [*degrees.values()], degrees=True).apply(points)


def header(names, stored=None, **electrodes):
    """As the pipeline has it, from a recording that has the positions `stored`."""
    info = mne.create_info(list(names), 100.0, "eeg")
    if stored is not None:
        places = dict(zip(names, stored, strict=True))
        info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    use_electrodes(info, Electrodes(with_meg=False, **electrodes), "a.edf")
    return info


def placed(names, stored=None, **electrodes):
    info = header(names, stored, **electrodes)
    return electrode_positions(info, eeg_names(info))


def millimetres(first, second):
    return 1e3 * np.linalg.norm(first - second, axis=1)


def write_table(path, names, points):
    rows = ("\t".join([name, *map(str, at)]) for name, at in zip(names, points, strict=True))
    path.write_text("name\tx\ty\tz\n" + "\n".join(rows))
    return path


def write_sidecar(path, system, unit, **more):
    path.write_text(json.dumps({"EEGCoordinateSystem": system, "EEGCoordinateUnits": unit} | more))
    return path


@pytest.mark.parametrize("name", ["biosemi16", "biosemi64", "easycap-M1", "spherical_1020"])
def test_a_named_sphere_lies_where_its_names_do(name):
    names = [each for each in cap(name)[0] if each in STANDARD["ch_pos"]]
    info = header(names, montage=name)
    assert millimetres(electrode_positions(info, names), standard(names)).max() < 0.01
    assert millimetres(np.array([each["r"] for each in info["dig"][:3]]), FIDUCIALS).max() < 0.01


def test_a_numbered_sphere_meets_the_10_20_places_that_its_maker_states():
    same = {"A1": "Cz", "A19": "Pz", "A23": "Oz", "C17": "Fpz", "C21": "Fz", "D23": "T7"}
    info = header(SOCKETS[:128], montage="biosemi128")
    assert millimetres(electrode_positions(info, same), standard(same.values())).max() < 2


def test_an_unknown_sphere_is_laid_on_the_head():
    names, sphere = cap("brainproducts-RNP-BA-128")
    with pytest.warns(Note, match="unknown cap on an ideal sphere"):
        found = placed([f"Ch{n}" for n in range(len(names))], 0.9 * sphere)
    # The mapping is made from the others.
    errors = millimetres(found, standard(names))[~np.isin(names, DENSE)]
    assert np.median(errors) < 4 and errors.max() < 11


@pytest.mark.parametrize("turn", [{"z": 90}, {"x": 90}, {"x": 180}])
def test_an_unknown_sphere_must_be_upright_and_face_forward(turn):
    names, sphere = cap("biosemi128")
    with pytest.raises(InputError, match="sphere that is turned"):
        placed([f"Ch{n}" for n in range(len(names))], turned(sphere, **turn))


@pytest.mark.parametrize(("radius", "decimals"), [(1, 3), (85, 0)])
def test_a_rounded_sphere_in_a_table(tmp_path, radius, decimals):
    names, sphere = cap("biosemi64")
    table = write_table(tmp_path / "cap.tsv", names, (radius * sphere / 0.095).round(decimals))
    assert millimetres(placed(names, montage=table), standard(names)).max() < 0.01


def test_an_electrode_that_was_moved_on_a_sphere_stays_moved(tmp_path):
    names, sphere = cap("biosemi64")
    sphere[names.index("Fpz")] = turned(sphere[names.index("T7")], y=-23)
    with pytest.warns(Note, match="belong: Fpz"):
        found = placed(names, montage=write_table(tmp_path / "cap.tsv", names, sphere))
    assert millimetres(found[[names.index("Fpz")]], standard(["T9"])) < 15


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda points: turned(points, z=90), "turned by 90"),
        (lambda points: turned(points, z=180), "turned by 1[78]"),
        (lambda points: points * [-1, 1, 1], "mirrored"),
    ],
)
def test_a_known_cap_in_wrong_axes(change, fault):
    names, sphere = cap("biosemi128")
    with pytest.warns(Note, match=fault):
        found = placed(names, change(sphere))
    assert millimetres(found, placed(names, montage="biosemi128")).max() < 0.01
    names = cap("GSN-HydroCel-128")[0]
    with pytest.raises(InputError, match=fault):
        placed(names, change(placed(names, montage="GSN-HydroCel-128")))


def test_digitised_positions_are_kept_and_a_slight_turn_is_named():
    digitised = 0.93 * standard(DENSE) + np.random.default_rng(0).normal(0, 0.003, (64, 3))
    assert millimetres(placed(DENSE, digitised), digitised).max() < 0.01
    with pytest.warns(Note, match=r"turned by 2\d degrees"):
        placed(DENSE, turned(digitised, z=22))
    with pytest.raises(InputError, match=r"turned by 3\d degrees"):
        placed(DENSE, turned(digitised, z=35))


def test_a_patch_of_scalp_is_no_ideal_sphere():
    names = [f"{row}{column}" for row in ("FC", "C", "CP") for column in "1z2"]
    assert millimetres(placed(names, 1.05 * standard(names)), 1.05 * standard(names)).max() < 0.01


def write_sfp(path, names, points):
    names = [*names[:-3], "FidT9", "FidNz", "FidT10"]
    rows = zip(names, 100 * points, strict=True)
    path.write_text("".join(f"{name} {x} {y} {z}\n" for name, (x, y, z) in rows))


def write_elc(path, names, points):
    numbers = "".join(f"{x} {y} {z}\n" for x, y, z in 1000 * points)
    path.write_text(f"UnitPosition mm\nPositions\n{numbers}Labels\n" + "\n".join(names) + "\n")


def write_xyz(path, names, points):
    rows = enumerate(zip(names, 1000 * points, strict=True))
    path.write_text("".join(f"{n}\t{x}\t{y}\t{z}\t{name}\n" for n, (name, (x, y, z)) in rows))


@pytest.mark.parametrize("write", [write_sfp, write_elc, write_xyz])
def test_a_digitiser_s_file_keeps_the_head_s_size(tmp_path, write):
    child = 0.85 * np.vstack([standard(DENSE), FIDUCIALS])
    path = tmp_path / write.__name__.replace("_", ".")
    write(
        path, [*DENSE, "LPA", "Nasion", "RPA"], turned(child, x=20, z=70) + np.array([0.1, 0, 0.2])
    )
    info = header(DENSE, montage=path)
    found = np.vstack([electrode_positions(info, DENSE), [each["r"] for each in info["dig"][:3]]])
    assert millimetres(found, child).max() < 0.01


def test_positions_about_the_head_s_centre_lose_their_tilt():
    with pytest.warns(Note, match="moved up onto a head"):
        found = placed(DENSE, turned(standard(DENSE) - [0, 0.015, 0.04], x=8))
    assert millimetres(found, standard(DENSE)).max() < 0.01


@pytest.mark.parametrize(
    ("system", "unit", "change"),
    [
        ("CapTrak", "mm", lambda points: points),  # which are metres
        ("CTF", "n/a", lambda points: 100 * turned(points, z=-90)),
        ("Other", "mm", lambda points: 1000 * turned(points, x=15, z=120)),
    ],
)
def test_bids_positions_with_a_vague_sidecar(tmp_path, system, unit, change):
    table = write_table(tmp_path / "electrodes.tsv", DENSE, change(standard(DENSE)))
    marks = {"AnatomicalLandmarkCoordinates": "n/a"}
    sidecar = write_sidecar(tmp_path / "coordsystem.json", system, unit, **marks)
    found = placed(DENSE, montage=table, coordinates=sidecar)
    assert millimetres(found, standard(DENSE)).max() < 0.01


@pytest.mark.parametrize("stem", ["sub-7/sub-7", "sub-7/ses-a/sub-7_ses-a_space-CapTrak"])
def test_bids_positions_are_inherited(tmp_path, stem):
    (folder := tmp_path / "bids/sub-7/ses-a/eeg").mkdir(parents=True)
    support.write_edf(folder / "sub-7_ses-a_task-x_eeg.edf", support.voltages(seconds=1))
    write_table(tmp_path / f"bids/{stem}_electrodes.tsv", CLINICAL, 0.9 * standard(CLINICAL))
    write_sidecar(tmp_path / f"bids/{stem}_coordsystem.json", "CapTrak", "m")
    study = load_study(support.write_study(tmp_path, input={"raw": None, "bids_root": "bids"}))
    found = electrode_positions(open_run(runs(study, "sub-7")[0]).info, CLINICAL)
    assert millimetres(found, 0.9 * standard(CLINICAL)).max() < 0.01


@pytest.mark.parametrize("missing", ["NA", "NaN", "#N/A", ".", "-", "null", "0"])
def test_an_electrode_that_was_not_digitised(tmp_path, missing):
    table = write_table(tmp_path / "cap.tsv", CLINICAL, [*standard(CLINICAL[:-1]), [missing] * 3])
    with pytest.warns(Note, match="left out: O2$"):
        assert eeg_names(header(CLINICAL, montage=table)) == CLINICAL[:-1]


@pytest.mark.parametrize(
    ("worn", "named", "cause"),
    [
        ("GSN-HydroCel-256", "GSN-HydroCel-129", "larger"),
        ("GSN-HydroCel-64_1.0", "GSN-HydroCel-32", "larger"),
        ("biosemi160", "biosemi128", "larger"),
        ("biosemi128", "biosemi64", "larger"),
        ("biosemi128", "biosemi160", "smaller"),
        ("GSN-HydroCel-128", "GSN-HydroCel-256", "smaller"),
    ],
)
def test_another_size_of_cap_is_refused_by_name_and_as_a_file(tmp_path, worn, named, cause):
    names, points = cap(named)
    table = write_table(tmp_path / "cap.tsv", SOCKETS[:64] if len(names) == 64 else names, points)
    for montage in (named, table):
        with pytest.raises(InputError, match=f"a {cause} cap has these names"):
            header(cap(worn)[0], montage=montage)


def test_a_net_without_its_rim_is_the_same_net(tmp_path):
    names = cap("GSN-HydroCel-256")[0]
    points = placed(names, montage="GSN-HydroCel-256")
    upper = np.flatnonzero(points[:, 2] > -0.02)
    kept = [names[index] for index in upper]
    assert len(placed(kept, montage="GSN-HydroCel-256")) == len(kept) < 220
    with pytest.warns(Note, match="left out"):
        found = placed(names, montage=write_table(tmp_path / "cap.tsv", kept, points[upper]))
    assert millimetres(found, points[upper]).max() < 0.01


@pytest.mark.parametrize("size", [16, 32, 64])
@pytest.mark.parametrize("prefix", ["", "1-"])
def test_biosemi_s_sockets(size, prefix):
    labels, sphere = cap(f"biosemi{size}")
    sockets = [prefix + name for name in SOCKETS[:size]]
    with pytest.warns(Note, match="left out: EXG1, EXG2$"):
        found = placed([*sockets, "EXG1", "EXG2", "GSR1", "Erg1", "Plet"], montage=f"biosemi{size}")
    assert millimetres(found, standard(labels)).max() < 0.01
    assert millimetres(placed(sockets, sphere), standard(labels)).max() < 0.01


@pytest.mark.parametrize("size", [64, 128])
def test_sockets_are_not_taken_for_10_20_names(size):
    with pytest.raises(InputError, match=f'names are those of "biosemi{size}"'):
        header(SOCKETS[:size])


HEADSET = "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4".split()  # noqa: SIM905


@pytest.mark.parametrize("spell", [str, "EEG.{}".format])
def test_a_headset_s_other_channels_outnumber_its_electrodes(spell):
    others = ["COUNTER", "INTERPOLATED", "RAW_CQ", "GYROX", "GYROY", "MARKER", "TIME_STAMP_s"]
    others += [f"CQ_{name}" for name in HEADSET]
    found = placed([*others[:2], *map(spell, HEADSET), *others[2:]])
    assert millimetres(found, standard(HEADSET)).max() < 0.01


@pytest.mark.parametrize("spell", ["EEG {}-Ref".format, "{}_REF".format, "{}:M2".format])
def test_a_clinic_s_other_channels(spell):
    electrodes = [spell(OLD_NAMES.get(name, name)) for name in CLINICAL]
    typed = {"POL EKG1": "ecg", "EEG LOC-Ref": "eog", "Right EOG": "eog", "Chin1-Chin2": "emg"}
    typed |= dict.fromkeys(["POL DC03", "Thorax", "Airflow", "SpO2"], "misc")
    with pytest.warns(Note, match="left out: POL X1, .* and 8 more$"):
        info = header([*electrodes, *typed, *(f"POL X{n}" for n in range(1, 21))])
    assert eeg_names(info) == electrodes
    assert millimetres(electrode_positions(info, electrodes), standard(CLINICAL)).max() < 0.01
    assert info.get_channel_types(list(typed)) == list(typed.values())


def test_two_references_are_refused():
    names = [f"{name}-{'A1' if name[-1] in '137' else 'A2'}" for name in CLINICAL]
    with pytest.raises(InputError, match="different references"):
        header(names)


def test_eeg_is_keyed_otherwise_than_in_release_1_1():
    key = summarize({"electrodes": Electrodes(with_meg=False)}, str)
    assert key != {"electrodes.with_meg": "false"}


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda points: np.roll(points, 1, axis=0), "each name has its own row's position"),
        (lambda points: points * [1, 1, 0], "in one plane"),
        (lambda points: points * np.where(np.equal(DENSE, "C3"), 3, 1)[:, None], "C3 far from all"),
    ],
)
def test_positions_that_no_head_has_are_refused(spoil, cause):
    with pytest.raises(InputError, match=cause):
        placed(DENSE, spoil(standard(DENSE)))


def test_egi_s_reference_is_the_vertex():
    names = [*cap("GSN-HydroCel-129")[0][:-1], "VREF"]
    assert eeg_names(header(names, montage="GSN-HydroCel-129")) == names
