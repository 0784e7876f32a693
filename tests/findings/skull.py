"""A change of power under MEG and EEG together, where the skull is not as the analysis assumes."""

import mne
import numpy as np

import hpcconn
from hpcconn.anatomy.templates import cortex
from hpcconn.simulation.study import head_position, to_toml
from tests.simulated import eeg
from tests.truth import group as truth

ASSUMED = 0.006  # S/m
NOISE = {"grad": 3e-12, "mag": 3e-14, "eeg": eeg.ELECTRODE_NOISE}


def power_ratios(folder, skull, moment=40e-9):
    """By `input.channels`: the largest ratio near a source of the grid whose power is fourfold."""
    folder.mkdir()
    rng, info = np.random.default_rng(0), truth.helmet(meg=True)
    electrodes = mne.create_info(eeg.DENSE, truth.SFREQ, "eeg").set_montage(eeg.standard_montage())
    raw = mne.io.RawArray(np.zeros((info["nchan"], 1)), info)
    raw.add_channels([mne.io.RawArray(np.zeros((64, 1)), electrodes)], force_update_info=True)
    info = raw.set_montage(eeg.standard_montage()).info
    info["dev_head_t"] = head_position(rng)
    positions, normals = (each[0, :162] for each in truth.cortex())
    slant = np.abs(np.vecdot(normals, positions - [0, -0.02, 0.01]))
    planted = np.where(slant < 0.03, np.linalg.norm(positions - truth.NEAR[0], axis=1), 1).argmin()
    every, facing = (each.reshape(-1, 3) for each in truth.cortex())
    active = [planted, *rng.choice(len(every), truth.BACKGROUND_SOURCES, replace=False)]
    space = mne.setup_volume_source_space(pos={"rr": every[active], "nn": facing[active]})
    model = mne.make_forward_solution(info, eeg.TO_HEAD, space, eeg.head(skull))
    turned = mne.transforms.apply_trans(eeg.TO_HEAD, facing[active], move=False)
    turned = turned[model["src"][0]["vertno"]]
    gain = np.einsum("cso,so->cs", model["sol"]["data"].reshape(info["nchan"], -1, 3), turned)
    moments = truth.MOMENT * rng.normal(size=(200, gain.shape[1], 100))
    moments[:, 0] *= moment / truth.MOMENT * np.repeat([2, 1], 100)[:, None]
    noise = np.array([NOISE[kind] for kind in info.get_channel_types()])
    data = gain @ moments + noise[:, None] * rng.normal(size=(200, len(noise), 100))
    events = np.c_[100 * np.arange(200), np.zeros(200, int), np.repeat([1, 2], 100)]
    mne.EpochsArray(data, info, events, 0, {"a": 1, "b": 2}).save(folder / "s-epo.fif")
    mne.Covariance(np.diag(noise**2), info.ch_names, [], [], 10_000).save(folder / "s-cov.fif")
    ratios = {}
    for channels in ("meg", "eeg", "meg+eeg"):
        anatomy = {"use_template": True, "trans": str(cortex.built_in_file("trans"))}
        sections = {
            "study": {"subjects": ["s"], "conditions": ["a", "b"]},
            "input": {"epochs": "s-epo.fif", "channels": channels, "noise_cov": "s-cov.fif"},
            "anatomy": anatomy | {"spacing": "ico2", "skull_spacing": "ico3"},
            "spectra": {"method": "fourier", "bands": {"beta": truth.BAND}},
            "connectivity": {"metrics": []},
            "report": {"enabled": False},
        }
        (folder / "study.toml").write_text(to_toml(sections))
        stronger, weaker = hpcconn.run(folder / "study.toml", workers=0).power().squeeze().values
        ratios[channels] = float(np.nanmax(stronger / weaker))
    return ratios
