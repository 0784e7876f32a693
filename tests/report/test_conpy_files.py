"""ConPy's files as input to the statistics."""

import h5io
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import fclusterdata

import hpcconn
from hpcconn.anatomy.templates import cortex
from tests.support import SMALL


def save(path, **changes):
    state = {
        "type": "all-to-all",
        "data": np.array([0.1, 0.2, 0.3]),
        "pairs": np.array([[0, 0, 1], [1, 2, 2]]),
        "vertices": [np.array([3, 7]), np.array([5])],
        "subject": "fsaverage",
    }
    h5io.write_hdf5(path, state | changes, title="conpy")
    return path


def test_the_sample_file(data):
    found = hpcconn.read_conpy(data / "conpy" / "sample-connectivity.h5")
    reference = np.load(data / "conpy" / "sample-kernel.npz")
    assert_array_equal(found.pairs, reference["pairs"])
    assert_allclose(found.values[0], reference["coherence"])
    white = [mne.read_surface(data / f"subjects/fsaverage/surf/{h}.white")[0] for h in ("lh", "rh")]
    expected = np.vstack([points[v] for points, v in zip(white, found.vertices, strict=True)])
    assert_allclose(found.positions, expected / 1000, atol=1e-7)


def test_exported_files_give_the_pipelines_bundles(finished, cli, tmp_path):
    assert cli("export", finished.path, "--format", "conpy", "--to", tmp_path)[0] == 0
    files = [
        [tmp_path / f"connectivity_{s}_{condition}_coherence_beta.h5" for s in SMALL.subjects]
        for condition in finished.conditions
    ]
    found = hpcconn.read_conpy(*files)
    test = hpcconn.cluster_test(found.values, found.pairs, found.positions, 5.0, 0.04)
    assert_allclose(test.mass, finished.bundles()["mass"], 1e-6)
    assert_allclose(test.p_values, finished.bundles()["p_value"])
    parcels = hpcconn.read_conpy(tmp_path / "mean-parcels_coupled_coherence_beta.h5")
    table = finished.parcels(condition="coupled")
    assert parcels.labels == list(table.index)
    assert_allclose(parcels.values[0], table.to_numpy()[*parcels.pairs])


def test_pairs_in_another_order_are_matched(tmp_path):
    first = save(tmp_path / "a.h5")
    second = save(
        tmp_path / "b.h5", pairs=np.array([[2, 1, 0], [1, 0, 2]]), data=np.array([3, 1, 2.0])
    )
    assert_allclose(hpcconn.read_conpy([first, second]).values, [[0.1, 0.2, 0.3], [1, 2, 3]])


def test_files_on_a_subjects_own_cortex_return_to_the_template(group, tmp_path):
    """The simulated heads are the template with its vertices numbered anew."""
    own = []
    for side, vertices in enumerate([[3, 7], [5]]):
        template, subject = (
            cortex.read_surface(cortex.head_files(folder).registered_sphere[side])[0]
            for folder in (None, group / "subjects" / "s02")
        )
        own.append(np.linalg.norm(template[vertices, None] - subject, axis=2).argmin(axis=1))
    order = np.append(np.argsort(own[0]), 2)
    pairs = np.argsort(order)[np.array([[0, 0, 1], [1, 2, 2]])]
    moved = save(tmp_path / "b.h5", subject="s02", vertices=[np.sort(v) for v in own], pairs=pairs)
    with pytest.raises(hpcconn.InputError, match="Give subjects_dir"):
        hpcconn.read_conpy(moved)
    found = hpcconn.read_conpy(
        moved, save(tmp_path / "a.h5"), subjects_dir=group / "subjects", spacing="ico2"
    )
    assert_array_equal(np.concatenate(found.vertices), [3, 7, 5])
    assert not found.values.any()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pairs": np.array([[0, 0, 0], [1, 2, 2]])}, "other sources or pairs"),
        ({"vertices": [np.array([3, 8]), np.array([5])]}, "other sources or pairs"),
        ({"vertices": [np.array([3, 90000]), np.array([5])]}, "the whole fsaverage"),
        ({"data": np.zeros(2)}, "not a whole ConPy"),
        ({"directed": True}, "directed"),
    ],
)
def test_files_that_do_not_fit_are_refused(changes, cause, tmp_path):
    with pytest.raises(hpcconn.InputError, match=cause):
        hpcconn.read_conpy(save(tmp_path / "a.h5"), save(tmp_path / "b.h5", **changes))


def test_other_files_are_refused(tmp_path):
    whole = save(tmp_path / "a.h5")
    (tmp_path / "cut.h5").write_bytes(whole.read_bytes()[:2000])
    h5io.write_hdf5(tmp_path / "other.h5", {"data": 1})
    for name in ("cut.h5", "other.h5", "absent.h5"):
        with pytest.raises(hpcconn.InputError, match=name):
            hpcconn.read_conpy(tmp_path / name)
    with pytest.raises(hpcconn.InputError, match="to subtract"):
        hpcconn.read_conpy([whole, whole], [whole])


@pytest.mark.parametrize("min_size", [1, 4])
def test_bundles_by_size_equal_scipys_single_linkage(min_size):
    rng = np.random.default_rng(0)
    positions = rng.uniform(0, 0.05, (60, 3)) + np.repeat([[0.0], [0.2]], 30, axis=0)
    pairs = np.array(np.nonzero(rng.random((30, 30)) < 0.3)) + np.array([[0], [30]])
    label = fclusterdata(np.hstack(positions[pairs]), 0.015, "distance")
    expected = {tuple(np.flatnonzero(label == i)) for i in label if (label == i).sum() >= min_size}
    found = hpcconn.find_bundles(pairs, positions, 0.015, min_size)
    assert len(expected) > 3 and set(map(tuple, found)) == expected
    assert [len(b) for b in found] == sorted(map(len, found), reverse=True)
    assert hpcconn.find_bundles(pairs[:, :0], positions) == []
