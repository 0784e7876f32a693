"""What serves when MNE renames a private attribute, and in place of its private functions."""

import mne
import numpy as np
import pytest

from hpcconn.anatomy.forward.three_layers import _onto_surface
from hpcconn.recordings import trials
from hpcconn.recordings.cleaning.ica import _phase_locking
from hpcconn.recordings.samples import is_plain_fif, sample_blocks


class Without:
    """One of MNE's objects, on which outsiders no longer find the attribute `gone`."""

    def __init__(self, real, gone):
        self.real, self.gone = real, gone

    @property
    def __class__(self):
        return type(self.real)

    def __getitem__(self, key):
        return self.real[key]

    def __getattr__(self, name):
        if name == self.gone:
            raise AttributeError(name)
        return getattr(self.real, name)


@pytest.fixture
def raw():
    samples = np.random.default_rng(0).normal(size=(3, 5000))
    return mne.io.RawArray(samples, mne.create_info(3, 100.0, "mag"))


@pytest.mark.parametrize("gone", ["", "_raw_extras", "_projector", "_comp", "_read_picks", "_cals"])
def test_samples_are_read_by_mne_instead(gone, raw, tmp_path):
    raw.save(tmp_path / "a_raw.fif", fmt="double")
    opened = Without(mne.io.read_raw_fif(tmp_path / "a_raw.fif"), gone)
    assert is_plain_fif(opened) == (not gone)
    found = np.hstack([block for _, block in sample_blocks(opened)])
    np.testing.assert_array_equal(found, raw.get_data())


@pytest.mark.parametrize(("gone", "rate"), [("", 100), ("_raw_sfreq", 50)])
def test_events_are_counted_at_the_rate_of_the_epochs_instead(
    gone, rate, raw, tmp_path, monkeypatch
):
    mne.make_fixed_length_epochs(raw, preload=True).decimate(2).save(tmp_path / "a-epo.fif")
    read = mne.read_epochs
    monkeypatch.setattr(mne, "read_epochs", lambda *a, **k: Without(read(*a, **k), gone))
    assert trials.read_epochs(tmp_path / "a-epo.fif").onset_sfreq == rate


def test_electrodes_take_the_triangles_that_mne_takes(data):
    project = getattr(mne.surface, "_project_onto_surface", None) or pytest.skip("MNE has none")
    vertices, triangles = mne.read_surface(data / "subjects/individual/bem/outer_skin.surf")
    rng = np.random.default_rng(0)
    points = rng.choice(vertices, 500) + rng.normal(0, 8, (500, 3))
    expected, chosen = project(points, {"rr": vertices, "tris": triangles})
    corners, shares = _onto_surface(points, (vertices, triangles))
    np.testing.assert_array_equal(corners, triangles[chosen])
    np.testing.assert_allclose(shares, expected, atol=1e-10)


def test_phase_locking_is_that_of_mne():
    peer = pytest.importorskip("mne.preprocessing.ctps_")
    beats = np.random.default_rng(0).normal(size=(4, 30, 60))
    beats += np.reshape([0, 0.5, 3, 1000], (4, 1, 1)) * np.sin(np.arange(60) / 3)
    expected = peer.ctps(beats.transpose(1, 0, 2))[1]
    np.testing.assert_allclose(_phase_locking(beats), expected, atol=1e-12)
