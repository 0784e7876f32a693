"""Small groups under a quarter of the gradiometers, simulated with MNE's spherical head."""

from functools import cache

import mne
import numpy as np

import hpcconn
from hpcconn.anatomy.templates import cortex
from hpcconn.simulation.study import head_position, to_toml
from tests.support import SMALL
from tests.truth import group as truth

N_SOURCES = 62  # the two planted ones, then the background
PAIRED = {"effect": ["a", "b"]}
GROUPS = {"effect": {"column": "group", "groups": ["x", "y"]}}


@cache
def _helmet():
    rng, info = np.random.default_rng(0), truth.helmet()
    info = mne.pick_info(info, np.flatnonzero(np.arange(info["nchan"]) % 8 < 2))
    info["dev_head_t"] = head_position(rng)
    positions, normals = (each.reshape(-1, 3) for each in truth.cortex())
    left, right = SMALL.planted()[0]
    active = [left, right + len(positions) // 2, *rng.choice(len(positions), N_SOURCES - 2)]
    return info, truth.MOMENT * truth.fields(rng, info, positions[active], normals[active])


def sources(rng, coherency=0.0, power=9.0, trials=30):
    """(trial, source, frequency), white from 0 to 50 Hz in 1 s. `coherency` is the first two's."""
    spectra = rng.normal(size=(trials, N_SOURCES, 51, 2)) @ [1, 1j]
    spectra[:, 1] = coherency * spectra[:, 0] + np.sqrt(1 - abs(coherency) ** 2) * spectra[:, 1]
    spectra[:, :2] *= np.sqrt(power)
    return spectra


def recorded(rng, spectra, noise=1.0):
    """(trial, channel, time). `noise` is a factor on the sensors'."""
    data = _helmet()[1] @ np.fft.irfft(spectra) * np.sqrt(50)
    return data + noise * truth.SENSOR_NOISE * rng.normal(size=data.shape)


def write_group(folder, n_subjects, trials_of, changed=lambda index, epochs: epochs):
    """`trials_of(rng, index)` gives each condition's data. Even subjects are in the group x."""
    for index in range(n_subjects):
        conditions = trials_of(np.random.default_rng([7, index]), index)
        codes = np.repeat(np.arange(len(conditions)) + 1, [*map(len, conditions.values())])
        events = np.c_[1000 * np.arange(len(codes)), 0 * codes, codes]
        names = {name: code for code, name in enumerate(conditions, 1)}
        data = np.concatenate([*conditions.values()])
        epochs = mne.EpochsArray(data, _helmet()[0], events, 0, names)
        changed(index, epochs).save(folder / f"s{index:02d}-epo.fif")
    rows = "".join(f"s{index:02d}\t{'xy'[index % 2]}\n" for index in range(n_subjects))
    (folder / "people.tsv").write_text(f"participant_id\tgroup\n{rows}")


def write_study(folder, contrasts=PAIRED, **changes):
    anatomy = {"use_template": True, "trans": str(cortex.built_in_file("trans"))}
    sections = {
        "study": {"participants": "people.tsv", "conditions": ["a", "b"] * (contrasts is PAIRED)},
        "input": {"epochs": "{subject}-epo.fif"},
        "anatomy": anatomy | {"spacing": "ico2", "skull_spacing": "ico2"},
        "spectra": {"method": "fourier", "bands": {"beta": [17, 25]}},
        "statistics": {"contrasts": contrasts, "max_spread": 0.04, "permutations": 300},
        "parcels": {"atlas": "aparc"},
        "report": {"enabled": False},
    }
    for name, keys in changes.items():
        sections[name] = sections.get(name, {}) | keys
    (folder / "study.toml").write_text(to_toml(sections))
    return folder / "study.toml"


def run(folder, contrasts=PAIRED, **changes):
    return hpcconn.run(write_study(folder, contrasts, **changes), workers=0)


def planted_parcels(results):
    left, right = SMALL.planted()[0]
    return results.sources["parcel"].values[[left, right + 162]].tolist()
