"""What MNE warns of reaches the user, with the file's name, unless it is known."""

import logging
import warnings

import mne
import numpy as np
import pytest

from hpcconn.anatomy.forward import leadfields
from hpcconn.errors import InputError, Note
from hpcconn.recordings import csd, noise
from hpcconn.recordings.raw import open_raw
from hpcconn.recordings.trials import read_epochs
from hpcconn.userfiles.reader_warnings import reading
from tests.eeg.support import as_raw, voltages, write_study
from tests.inputs import writers
from tests.simulated.eeg import CLINICAL

DATA = voltages(seconds=4)


def test_check_passes_on_a_warning(tmp_path, cli):
    writers.write_edf(tmp_path / "a.edf", [*DATA, *DATA[:2]], [*CLINICAL, "Resp", "Resp"])
    code, printed = cli("check", write_study(tmp_path, input={"raw": "{subject}.edf"}))
    assert code == 0 and printed.count("a.edf: Channel names are not unique") == 1


def test_other_files_than_recordings_are_named_too(tmp_path):
    info = mne.create_info(["a", "b"], 100, "eeg")
    mne.io.write_info(path := tmp_path / "header.fif", info)
    content = path.read_bytes()
    second = content.rindex(b"b" + bytes(15))
    path.write_bytes(content[:second] + b"a" + content[second + 1 :])
    with pytest.warns(Note, match=r"MNE warns of .*header\.fif: Channel names are not unique"):
        csd.read_header(path)


def test_a_fif_file_that_ends_early_is_refused_only_if_something_is_lost(tmp_path):
    covariance = mne.make_ad_hoc_cov(as_raw(DATA).info)
    covariance.save(path := tmp_path / "any name.fif")
    whole = path.read_bytes()
    path.write_bytes(whole[:-16])  # the last tag, which holds nothing
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(noise.read_covariance(path).matrix.diagonal(), covariance.data)
    path.write_bytes(whole[:-30])
    with pytest.raises(InputError, match=r"any name\.fif.* truncated"):
        noise.read_covariance(path)


def test_warnings_about_code_are_left_as_they_are(tmp_path):
    logger = logging.getLogger("mne")
    before = logger.level, logger.disabled
    with pytest.warns(FutureWarning, match="^soon$"), reading(tmp_path):
        warnings.warn("soon", FutureWarning, stacklevel=1)
    assert (logger.level, logger.disabled) == before


def test_real_files_give_no_warning(data):
    recordings = ["sample/sample_raw.fif", "vendors/*_raw.fif", "vendors/kit/*.con", "vendors/4d"]
    recordings += ["vendors/ctf/*discontinuous.ds", "eegmat/*00_1.edf", "eegmmidb/*.edf"]
    readers = dict.fromkeys(recordings, open_raw) | {
        "sample/*-epo.fif": read_epochs,
        "sample/*-cov.fif": noise.read_covariance,
        "sample/*-csd.h5": csd.read_csd,
        "sample/*-trans.fif": leadfields.read_trans,
    }
    with warnings.catch_warnings(action="error", category=Note):
        for pattern, read in readers.items():
            assert [read(path) for path in data.glob(pattern)]
