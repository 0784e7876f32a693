import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from hpcconn.analyses.partial_coherence.connectome import read_connectome
from hpcconn.errors import InputError

ATLAS = ["cuneus-lh", "insula-lh", "cuneus-rh", "insula-rh"]
WEIGHTS = np.array([[0, 2.5, 1, 0], [2.5, 0, 0, 0], [1, 0, 0, 0.25], [0, 0, 0.25, 0]])
ORDER = [2, 0, 3, 1]
NAMES = ["ctx-rh-cuneus", "L_Cuneus", "Right insula", "lh.insula"]
MOVED = WEIGHTS[np.ix_(ORDER, ORDER)]
FRAME = pd.DataFrame(MOVED, NAMES, NAMES)


def save_hdf5_mat(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["SC"] = MOVED.T
        cells = file.create_dataset("labels", (1, 4), h5py.ref_dtype)
        for index, name in enumerate(NAMES):
            text = file.create_dataset(f"#refs#/{index}", data=[[ord(c)] for c in name], dtype="u2")
            text.attrs["MATLAB_class"] = np.bytes_("char")
            cells[0, index] = text.ref


WRITERS = {
    "plain.csv": lambda path: np.savetxt(path, WEIGHTS, delimiter=","),
    "spaces.txt": lambda path: np.savetxt(path, WEIGHTS),
    "upper.tsv": lambda path: np.savetxt(path, np.triu(WEIGHTS), delimiter="\t"),
    "comment.csv": lambda path: np.savetxt(path, WEIGHTS, delimiter=",", header="tracts"),
    "numbered.csv": lambda path: pd.DataFrame(WEIGHTS).to_csv(path),
    "numbered-header.csv": lambda path: pd.DataFrame(WEIGHTS).to_csv(path, index=False),
    "named.csv": FRAME.to_csv,
    "corner.csv": lambda path: FRAME.to_csv(path, index_label="region"),
    "no-corner.csv": lambda path: FRAME.to_csv(path, index_label=False),
    "header.tsv": lambda path: FRAME.to_csv(path, sep="\t", index=False),
    "index.csv": lambda path: FRAME.to_csv(path, header=False),
    "other-column-order.csv": FRAME.iloc[:, ::-1].to_csv,
    "european.csv": lambda path: FRAME.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "lower.csv": FRAME.where(np.tri(4, k=-1, dtype=bool)).to_csv,
    "boolean.csv": (FRAME > 0).to_csv,
    "plain.npy": lambda path: np.save(path, WEIGHTS > 0),
    "sparse.mat": lambda path: io.savemat(path, {"SC": sparse.csc_array(WEIGHTS), "n": 4}),
    "cells.mat": lambda path: io.savemat(path, {"SC": MOVED, "roi": np.array(NAMES, object)}),
    "struct.mat": lambda path: io.savemat(path, {"s": {"SC": MOVED, "roi": NAMES}}),
    "hdf5.mat": save_hdf5_mat,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_gives_the_atlas_order(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(read_connectome(tmp_path / name).edges(ATLAS), WEIGHTS > 0)


@pytest.mark.parametrize("text", ["\n".join(NAMES), ",".join(NAMES), "Label\n" + "\n".join(NAMES)])
def test_labels_from_their_own_file_and_a_threshold(tmp_path, text):
    np.save(tmp_path / "c.npy", MOVED)
    (tmp_path / "labels.txt").write_text(text)
    connectome = read_connectome(tmp_path / "c.npy", tmp_path / "labels.txt")
    np.testing.assert_array_equal(connectome.edges(ATLAS, threshold=0.5), WEIGHTS > 0.5)


def test_mismatches_list_the_differences(tmp_path):
    FRAME.to_csv(tmp_path / "c.csv")
    with pytest.raises(InputError, match=r"atlas: lingual-rh\. Only in the connectome: Right ins"):
        read_connectome(tmp_path / "c.csv").edges([*ATLAS[:3], "lingual-rh"])
    np.save(tmp_path / "c.npy", WEIGHTS)
    with pytest.raises(InputError, match="4 regions without names, but the atlas has 3"):
        read_connectome(tmp_path / "c.npy").edges(ATLAS[:3])


def test_several_matrices_need_a_name(tmp_path):
    io.savemat(tmp_path / "c.mat", {"counts": WEIGHTS, "lengths": WEIGHTS + 1})
    with pytest.raises(InputError, match=r"connectome_variable.*'counts', 'lengths'"):
        read_connectome(tmp_path / "c.mat")
    assert read_connectome(tmp_path / "c.mat", variable="counts").weights[0, 1] == 2.5


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("c.csv", "", "no matrix"),
        ("c.csv", "0,1,0\n1,0,1", "square"),
        ("c.csv", "0,1,0,0\n1,0,1\n0,1,0,0\n0,0,0,0", "row 2 of the matrix has 3"),
        ("c.csv", "0,-1\n-1,0", "negative"),
        ("c.csv", "0,nan\nnan,0", "missing"),
        ("c.csv", "0,1,0\n1,0,x\n0,1,0", "'x' is not a number"),
        ("c.csv", "a,a\n0,1\n1,0", "repeat"),
        ("c.csv", ",a,b\na,0,1\nc,1,0", "different regions: b, c"),
        ("c.csv", "1,1,1,1\n" * 4, "every pair"),
        ("c.npy", "text", "numpy.save"),
        ("c.mat", "text", "MAT file"),
    ],
)
def test_bad_files_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_connectome(tmp_path / name).edges(ATLAS)


def test_the_published_connectome(data):
    connectome = read_connectome(data / "structural-connectome-114.csv")
    assert connectome.edges([str(index) for index in range(114)]).sum() == 2 * 720
