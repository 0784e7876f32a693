"""Finding a BIDS dataset's runs, sidecars and empty rooms, which every command does first."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

from benchmarks.harness import Row, seconds
from hpcconn.recordings.datasets.bids import Dataset
from hpcconn.recordings.raw import open_run
from tests.simulated.raw import neuromag_info

SLOW = True
_SUBJECTS, _RUNS = 200, 2


def _write(root: Path) -> None:
    """One subject as mne-bids writes it, and links to its files for the others."""
    import mne_bids

    info = neuromag_info(100.0)
    raw = mne.io.RawArray(np.zeros((info["nchan"], 100)), info).set_meas_date(86400 * 365)
    fif = {"format": "FIF", "allow_preload": True}
    room = mne_bids.BIDSPath("emptyroom", "19710101", "noise", root=root, datatype="meg")
    room = mne_bids.write_raw_bids(raw, room, **fif)
    for run in range(1, _RUNS + 1):
        path = mne_bids.BIDSPath("0", task="a", run=run, root=root, datatype="meg")
        mne_bids.write_raw_bids(raw, path, np.array([[9, 0, 1]]), {"a": 1}, empty_room=room, **fif)
    for subject in range(1, _SUBJECTS):
        (folder := root / f"sub-{subject}/meg").mkdir(parents=True)
        for file in (root / "sub-0/meg").iterdir():
            (folder / file.name.replace("sub-0", f"sub-{subject}")).hardlink_to(file)
    names = "".join(f"sub-{subject}\n" for subject in range(_SUBJECTS))
    (root / "participants.tsv").write_text(f"participant_id\n{names}")


def rows() -> Iterator[Row]:
    import mne_bids

    with tempfile.TemporaryDirectory() as folder:
        _write(root := Path(folder))
        dataset = Dataset(root)

        def ours() -> None:
            for subject in range(_SUBJECTS):
                dataset.empty_room(dataset.recordings(str(subject))[0])

        def theirs() -> None:
            for path in mne_bids.find_matching_paths(root, tasks="a", extensions=".fif"):
                for suffix, ending in (("events", ".tsv"), ("channels", ".tsv"), ("meg", ".json")):
                    path.find_matching_sidecar(suffix, ending)
                _ = path.meg_calibration_fpath, path.meg_crosstalk_fpath
                if int(path.run) == 1:
                    path.find_empty_room()

        work = f"Finding the files of {_SUBJECTS} subjects with {_RUNS} runs"
        yield Row(work, seconds(ours, 1), seconds(theirs, 1), "mne-bids")
        run = dataset.recordings("0")[0]
        path = mne_bids.get_bids_path_from_fname(run.path)
        peer = seconds(lambda: mne_bids.read_raw_bids(path))
        yield Row("Opening one run", seconds(lambda: open_run(run)), peer, "mne-bids")
