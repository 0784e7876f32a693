"""python -m tests.eeg.peers: the cleaning of the two example studies, beside that of other tools.

It needs `pip install '.[peers]'`, and `eegmmidb-group` in the folder that HPCCONN_TEST_DATA names.
"""

import os
import tempfile
import time
import warnings
from pathlib import Path

import mne
import numpy as np
import pandas as pd

import hpcconn
from hpcconn import outputs as out
from hpcconn.results.reader import reader
from tests.eeg.support import example_study
from tests.simulated.eeg import standard_montage

RUNS = {"open": ["01"], "closed": ["02"], "": ["03", "07"]}
FOREHEAD = {"Fp1", "Fpz", "Fp2", "AF7", "AF8"}


def read(data, subject, runs):
    files = [data / f"eegmmidb-group/{subject}R{run}.edf" for run in runs]
    raws = [mne.io.read_raw_edf(file, preload=True) for file in files]
    raw = mne.concatenate_raws([each.crop(tmax=60) if len(runs) == 1 else each for each in raws])
    mne.datasets.eegbci.standardize(raw)
    return raw.set_montage(standard_montage())


def kept_by_autoreject(raw, is_rest):
    """The share of the trials, after MNE's ICA has removed what correlates with Fp1 or Fp2."""
    from autoreject import AutoReject

    raw = raw.copy().filter(1, 40).set_eeg_reference()
    ica = mne.preprocessing.ICA(40, random_state=0, max_iter=200).fit(raw)
    ica.apply(raw, exclude=ica.find_bads_eog(raw, ["Fp1", "Fp2"])[0])
    if is_rest:
        trials = mne.make_fixed_length_epochs(raw, 2.0, preload=True)
    else:
        events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
        trials = mne.Epochs(raw, events, tmin=0.5, tmax=3.5, baseline=None, preload=True)
    log = AutoReject(random_state=0, verbose=False).fit(trials).get_reject_log(trials)
    kept = ~log.bad_epochs
    return {
        "autoreject kept": kept.mean(),
        "autoreject repaired": (log.labels[kept] == 2).any(1).mean(),
    }


def bad_by_pyprep(raw):
    from pyprep import NoisyChannels

    found = NoisyChannels(raw, random_state=0)
    found.find_all_bads(ransac=False)
    bad = set(found.get_bads())
    return {"pyprep bad": len(bad), "pyprep bad at the forehead": len(bad & FOREHEAD)}


def labelled_by_iclabel(raw, stored, label):
    """How ICLabel labels hpcconn's own components, against hpcconn's decisions."""
    from mne_icalabel.iclabel import iclabel_label_components

    fit, removed = stored.read(out.ICA, label), dict(stored.read(out.CLEANING, label)["removed"])
    bad = {name for run in stored.read_all(out.CONTINUOUS, label) for name in run["bad_channels"]}
    raw = raw.copy().drop_channels([n for n in raw.ch_names if n.lower() in _plain(bad)])
    raw.filter(1, 40).set_eeg_reference()
    count = len(fit["unmixing"])
    ica = mne.preprocessing.ICA(count, max_iter=1, random_state=0).fit(raw)
    to_channels = ica.pca_components_[:count].T * ica.pre_whitener_
    ica.unmixing_matrix_ = fit["unmixing"] @ to_channels
    ica.mixing_matrix_ = np.linalg.pinv(ica.unmixing_matrix_)
    chances = iclabel_label_components(raw, ica)
    ours = np.array([removed.get(number, "") for number in range(count)])
    figures = {
        "removed": len(removed),
        "removed, ICLabel brain": np.sum((ours != "") & (chances[:, 0] > 0.5)),
    }
    for kind, column in (("muscle", 1), ("eye", 2)):
        is_sure = chances[:, column] > 0.8
        figures[f"ICLabel {kind}"] = is_sure.sum()
        figures[f"ICLabel {kind}, removed"] = np.sum(is_sure & (ours != ""))
    return figures


def _plain(names):
    return {name.strip(".").lower() for name in names}


def compare(folder, data, example):
    results = hpcconn.run(example_study(folder, data, example), workers=0, until="cleaning")
    stored, rows = reader(results), []
    for own in results.quality().to_dict("records"):
        recording = own.get("recording", "")
        raw, started = read(data, own["subject"], RUNS[recording]), time.process_time()
        row = {name: own[name] for name in ("kept_fraction", "repaired_fraction", "bad_channels")}
        row |= kept_by_autoreject(raw, is_rest=bool(recording))
        row["seconds of MNE's ICA and autoreject"] = time.process_time() - started
        row |= bad_by_pyprep(raw)
        rows.append(
            row | labelled_by_iclabel(raw, stored, stored.study.label(own["subject"], recording))
        )
    return pd.DataFrame(rows).agg(["min", "mean", "sum"]).T.round(3)


def main():
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    data = Path(os.environ["HPCCONN_TEST_DATA"]).resolve()
    for example in ("fists", "eyes"):
        with tempfile.TemporaryDirectory() as folder:
            print(example, compare(Path(folder), data, example), sep="\n", flush=True)


if __name__ == "__main__":
    main()
