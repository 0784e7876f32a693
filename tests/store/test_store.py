"""The store's own encoder against zarr-python, and the claim on a folder."""

import json
import os
import random
import shutil
import threading
import time

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import hpcconn
from hpcconn.store import claim
from hpcconn.store.arrays import Arrays, InParts, write_arrays
from hpcconn.store.chunks import PIECE, Chunk, ChunkValues, write_chunk
from hpcconn.store.files import Damaged, StoredFile, digest_file, stamp
from hpcconn.store.folder import ResultsFolder
from hpcconn.store.journal import _line


def stored(path):
    return StoredFile(str(path), digest_file(path), stamp(path))


@given(
    hnp.arrays(
        st.sampled_from(["?", "u2", "i1", ">i8", "f4", "f8", "c16"]),
        hnp.array_shapes(min_dims=0, min_side=0),
    )
)
def test_zarr_reads_any_array(tmp_path_factory, array):
    path = tmp_path_factory.mktemp("arrays") / "a.zip"
    with open(path, "wb") as file:
        write_arrays(file, {"x": array.T, "names": ["<b>", "\u00e9"]})
    with zarr.storage.ZipStore(path, mode="r") as store:
        group = zarr.open_group(store, mode="r")
        np.testing.assert_array_equal(group["x"][...], array.T)
        assert group.attrs["values"] == {"names": ["<b>", "\u00e9"]}
    np.testing.assert_array_equal(Arrays(stored(path))["x"], array.T)


@given(st.integers(1, 5 * PIECE), st.floats(0, 1), st.floats(0, 1))
def test_zarr_reads_chunks_and_any_stretch_reads_back(tmp_path_factory, total, first, second):
    folder = tmp_path_factory.mktemp("chunks")
    values = np.random.default_rng(total).random((2, total), np.float32)
    for index in range(-(-total // (3 * PIECE))):
        chunk = Chunk(index, 3 * PIECE, total, 2)
        with open(folder / chunk.file_name, "wb") as file:
            write_chunk(file, chunk, values[:, chunk.start : chunk.stop])
        start, stop = sorted(
            chunk.start + int(x * (chunk.stop - chunk.start)) for x in (first, second)
        )
        found = ChunkValues(stored(folder / chunk.file_name), chunk).read(1, start, stop)
        np.testing.assert_array_equal(found, values[1, start:stop])
    (folder / "zarr.json").write_bytes(chunk.metadata())
    np.testing.assert_array_equal(zarr.open_array(folder, mode="r")[...], values)


def test_no_flipped_bit_gives_other_numbers(tmp_path):
    path, rng = tmp_path / "a.zip", random.Random(0)
    with open(path, "wb") as file:
        write_arrays(file, {"x": np.arange(6.0), "n": 5})
    intact, refused = path.read_bytes(), 0
    for place in range(len(intact)):
        content = bytearray(intact)
        content[place] ^= 1 << rng.randrange(8)
        path.write_bytes(content)
        arrays = Arrays(stored(path))
        try:
            assert (list(arrays["x"]), arrays["n"]) == ([0, 1, 2, 3, 4, 5], 5)
        except Damaged:
            refused += 1
    assert refused > len(intact) / 2


def test_an_array_in_parts_has_the_same_bytes_and_its_columns_are_checked(tmp_path):
    array, whole, parts = np.arange(24.0).reshape(2, 3, 4), tmp_path / "whole", tmp_path / "parts"
    for path, item in ((whole, array), (parts, InParts(array.shape, iter(array)))):
        with open(path, "wb") as file:
            write_arrays(file, {"x": item, "n": 5})
    assert parts.read_bytes() == whole.read_bytes()
    np.testing.assert_array_equal(Arrays(stored(parts)).columns("x", [2, 0]), array[:, [2, 0]])

    parts.write_bytes(whole.read_bytes().replace(array[0, 2].tobytes(), array[0, 1].tobytes()))
    with pytest.raises(Damaged):
        Arrays(stored(parts)).columns("x", [2])
    with open(parts, "wb") as file, pytest.raises(ValueError, match="do not have the shape"):
        write_arrays(file, {"x": InParts(array.shape, array[:1])})


def test_zarr_opens_a_results_folder(finished):
    tasks = finished.provenance()["tasks"].set_index("task")["file"]
    array = tasks["connectivity spectral s02 coupled beta 0"].rpartition("/")[0]
    found = zarr.open_group(finished.path / "data.zarr", mode="r")[array][0]
    np.testing.assert_array_equal(found, finished.connectivity()[1, 0, 0])


def test_a_newer_format_and_a_foreign_folder_are_refused(resumed, cli):
    (resumed / "results/hpcconn.json").write_text('{"format_version": 99}')
    with pytest.raises(hpcconn.InputError, match=r"format version 99.*Upgrade"):
        hpcconn.open_results(resumed / "results")
    assert cli("run", resumed / "study.toml")[0] == 2
    (resumed / "results/hpcconn.json").unlink()
    (resumed / "results/journal.log").write_bytes(_line("format", 99))
    code, printed = cli("run", resumed / "study.toml")
    assert (code, "format version 99" in printed) == (2, True)
    assert not (resumed / "results/hpcconn.json").exists()
    shutil.rmtree(resumed / "results/data.zarr")
    (resumed / "results/journal.copy").unlink()
    (resumed / "results/journal.log").write_text("Dear diary")
    code, printed = cli("run", resumed / "study.toml")
    assert (code, "did not write" in printed) == (2, True)


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    """A folder, in which every claim seems to come from another node."""
    tables = iter(range(10**6))
    monkeypatch.setattr(claim, "_process_table", lambda: f"node {next(tables)}")
    monkeypatch.setattr(claim, "_BEAT_SECONDS", 0.05)
    folder = ResultsFolder(tmp_path)
    folder.create()
    return folder


def test_a_live_claim_from_another_node_holds(elsewhere):
    with claim.Claim(elsewhere), pytest.raises(hpcconn.InputError, match="in use"):
        claim.Claim(elsewhere).__enter__()


@pytest.mark.parametrize("content", ["", json.dumps({"who": "x", "table": "gone", "pid": 1})])
def test_a_dead_claim_from_another_node_is_taken_over(content, elsewhere, monkeypatch):
    monkeypatch.setattr(claim, "SILENCE_SECONDS", 0.3)
    (elsewhere.scratch / "claim.4").write_text(content)
    with claim.Claim(elsewhere):
        assert [path.name for path in elsewhere.scratch.iterdir()] == ["claim.5"]


def test_a_holder_notices_that_it_was_taken_for_dead(elsewhere):
    with claim.Claim(elsewhere) as held:
        (elsewhere.scratch / "claim.2").touch()
        deadline = time.monotonic() + 20
        while not held.lost and time.monotonic() < deadline:
            time.sleep(0.02)
        assert held.lost


@pytest.mark.parametrize("wakes", ["to beat", "to leave"])
def test_a_holder_that_slept_through_two_takeovers_gives_way(wakes, elsewhere, monkeypatch):
    monkeypatch.setattr(claim, "SILENCE_SECONDS", 0.3)
    awake, sleeper = threading.Event(), claim.Claim(elsewhere)
    sleeper._heart = threading.Thread(target=lambda: awake.wait(60) and sleeper._beat())
    sleeper.__enter__()
    token = claim.latest_token(elsewhere)
    with claim.Claim(elsewhere):
        pass
    with claim.Claim(elsewhere) as third:
        assert os.listdir(elsewhere.scratch) == ["claim.1"]  # the sleeper's number
        if wakes == "to leave":
            sleeper._released.set()
        awake.set()
        sleeper._heart.join(20)
        sleeper.__exit__()
        assert sleeper.lost == (wakes == "to beat")
        assert os.listdir(elsewhere.scratch) == ["claim.1"]
        assert claim.latest_token(elsewhere) != token
        assert claim.holder(elsewhere, 20) and not third.lost
