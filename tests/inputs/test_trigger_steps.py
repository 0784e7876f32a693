"""Trigger codes that follow one another with no zero between."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcconn.config.preprocessing import EpochsSettings
from hpcconn.errors import Note
from hpcconn.recordings.events.events import read_events
from hpcconn.recordings.events.triggers import read_steps
from hpcconn.recordings.raw import Run

pytestmark = pytest.mark.filterwarnings("error::hpcconn.errors.Note")


def port(codes):
    """Each code lasts 1 s, and a tuple of one a single sample."""
    values = [np.full(1 if isinstance(code, tuple) else 100, code) for code in codes]
    info = mne.create_info(["STI101"], 100, "stim")
    return mne.io.RawArray(np.concatenate(values)[None], info)


def events(codes, wanted=()):
    return read_events(Run(path="a.fif"), port(codes), EpochsSettings(), wanted)


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        ([0, 8, 1, 0, 8, 2, 0], {1: 8, 2: 1, 4: 8, 5: 2}),
        ([0, 8, (9,), 1, 0], {1: 8, 2: 1}),  # one line goes on before the other goes off
        ([0, 3, 1, 3, 2, 3, 1], {1: 3, 2: 1, 3: 3, 4: 2, 5: 3, 6: 1}),  # the port holds its codes
        ([255, 255, 5, 255, 6, 255], {2: 5, 3: 255, 4: 6, 5: 255}),  # its lines are pulled up
        ([128, 128, 129, 128, 130, 128], {2: 129, 4: 130}),  # one line is stuck
        ([0, 5, 4101, 5, 0, 5, 4101, 4096, 0], {1: 5, 2: 4101, 5: 5, 6: 4101}),  # a button
        ([0, 5, 37, 5, 0, 5, 0], {1: 5, 2: 37, 5: 5}),  # one on the port's own lines
        ([0, 5, (4,), (3,), (2,), (1,), 0], {1: 5}),  # a voltage that decays
        ([0, 5, 0, (2,), 5, 0], {1: 5, 3: 5}),  # and one that rises
    ],
)
def test_steps_down_count_where_they_are_new_codes(codes, expected):
    found = events(codes, ["5"])
    assert dict(zip(found.onsets, map(int, found.names), strict=True)) == expected


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        ([0, (1,), 0, (1,), (64,), 0], [(100, 1), (201, 1), (202, 64)]),
        ([0, (8,), (1,), 0], [(100, 8), (101, 1)]),
        ([255, (1,), 255], [(100, 1), (101, 255)]),
        ([0, (5,), 0, (1,), (5,), 0], [(100, 5), (201, 5)]),  # one line is early
    ],
)
def test_codes_of_one_sample_count_beside_another_code(codes, expected):
    found = events(codes, ["1"])
    samples = np.rint(100 * np.array(found.onsets))
    assert list(zip(samples, map(int, found.names), strict=True)) == expected


def test_a_doubtful_step_to_a_conditions_code_is_named():
    codes = [0, 3, 1, 0, 3, 2, 0, 1, 0]
    with pytest.warns(Note, match="1 times.*STI101 steps down.*from 3 to 1"):
        assert events(codes, ["1"]).names == ["3", "3", "1"]
    events(codes, ["3"])


def test_steps_up_keep_the_numbers_that_overrides_use():
    assert events([0, 8, 1, 0, 8, 2, 0, 1]).numbers == [0, 3, 1, 4, 2]


@given(st.lists(st.sampled_from([0, 0, 1, 2, 3, 8, 4101]), min_size=1, max_size=12))
def test_steps_up_are_the_events_of_mne(codes):
    raw = port(codes)
    np.testing.assert_array_equal(read_steps(raw, "STI101", None).rising, mne.find_events(raw))
