"""Study files for raw recordings, and a copy of ds000117 filled with simulated ones."""

import json
import shutil

import mne
import nibabel
import numpy as np

from hpcconn.anatomy.heads.head_surfaces import read_fiducials
from hpcconn.anatomy.templates.cortex import built_in_file
from hpcconn.simulation.study import to_toml, write_head
from hpcconn.userfiles.textfiles import read_table
from tests.simulated.raw import neuromag_info, simulate_raw

QUICK = {
    "anatomy": {"use_template": True, "spacing": "ico2", "skull_spacing": "ico2"},
    "spectra": {"bands": {"beta": [17, 25]}},
    "report": {"enabled": False},
}


def write_study(folder, *bases, **changes):
    """folder/study.toml from QUICK, then `bases`, then `changes`. A key set to None is left out."""
    sections = {}
    for layer in (QUICK, *bases, changes):
        for name, keys in layer.items():
            sections[name] = sections.get(name, {}) | keys
    (folder / "study.toml").write_text(to_toml(sections), encoding="utf-8")
    return folder / "study.toml"


def coherence(results):
    return results.connectivity().values


def fill_ds000117(original, root, seconds=48, sfreq=110.0):
    """The raw runs stay empty files, as in a dataset of which only the derivatives were fetched."""
    shutil.copytree(original, root, copy_function=shutil.copyfile)
    for folder in (root, *root.rglob("*/")):
        folder.chmod(0o755)
    info = neuromag_info(sfreq)
    as_recorded = dict.fromkeys(["EEG061", "EEG062", "EEG063"], "eeg")
    maxwell = mne.preprocessing.maxwell_filter(mne.io.RawArray(np.eye(info["nchan"]), info))
    maxwell.set_channel_types(as_recorded, on_unit_change="ignore")
    for seed, path in enumerate(sorted(root.glob("derivatives/**/*_proc-sss_meg.fif"))):
        events = next(
            root.glob(f"sub-*/*/meg/{path.name.replace('proc-sss_meg.fif', 'events.tsv')}")
        )
        triggers = {float(row["onset"]) - 0.0345: int(row["trigger"]) for row in read_table(events)}
        early = {time: code for time, code in triggers.items() if time < seconds - 1}
        data = simulate_raw(info, seconds, early, seed=seed).get_data()
        raw = mne.io.RawArray(maxwell.get_data() @ data, maxwell.info, first_samp=5000)
        raw.save(path, overwrite=True)
    for seed, anat in enumerate(sorted(root.glob("derivatives/freesurfer/*/ses-mri/anat"))):
        write_head(anat, np.random.default_rng(seed))
        shutil.rmtree(anat / "bem")
        t1 = nibabel.MGHImage(np.zeros((4, 4, 4), np.uint8), np.diag([-1.0, 1, 1, 1]))
        nibabel.save(t1, anat / "mri/T1.mgz")
        # An image in which the sidecar's voxels fall on the template's landmarks
        image = next(root.glob(f"{anat.parts[-3]}/ses-mri/anat/*T1w.nii.gz"))
        sidecar = json.loads(image.with_name(image.name.replace(".nii.gz", ".json")).read_text())
        voxels = np.array(
            [sidecar["AnatomicalLandmarkCoordinates"][n] for n in ("LPA", "Nasion", "RPA")]
        )
        to_scanner = t1.affine @ np.linalg.inv(t1.header.get_vox2ras_tkr())
        scanner = mne.transforms.apply_trans(
            to_scanner, 1000 * read_fiducials(built_in_file("fiducials"))
        )
        affine = _frame(scanner) @ np.linalg.inv(_frame(voxels))
        nibabel.save(nibabel.Nifti1Image(np.zeros((4, 4, 4), np.uint8), affine), image)


def _frame(corners):
    sides = corners[1:] - corners[0]
    return np.r_[np.c_[sides.T, np.cross(*sides) / 100, corners[0]], [[0, 0, 0, 1]]]
