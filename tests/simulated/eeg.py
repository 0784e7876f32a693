"""Potentials on the template's head, from MNE alone and with a skull unlike the analysis's."""

from functools import cache

import mne
import numpy as np

from hpcconn.anatomy.forward import three_layers
from hpcconn.anatomy.heads import head_surfaces
from hpcconn.anatomy.templates import cortex

ELECTRODE_NOISE = 3e-7  # V
CLINICAL = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}
DENSE = mne.channels.make_standard_montage("biosemi64").ch_names
TO_HEAD = mne.transforms.invert_transform(mne.read_trans(cortex.built_in_file("trans")))


def standard_montage():
    names = mne.channels.get_builtin_montages()
    return mne.channels.make_standard_montage(
        "colin27_1005" if "colin27_1005" in names else "standard_1005"
    )


@cache
def head(skull=0.01):
    inner = cortex.read_surface(cortex.head_files(None).inner_skull)
    layers = three_layers.derived_layers(
        inner, head_surfaces.read_scalp(cortex.built_in_file("head"))
    )
    model = three_layers.checked_model(layers, "ico3", (0.3, skull, 0.3))
    for layer in model:  # MNE leaves them big-endian, which its compiled MEG fields refuse
        layer["tris"] = layer["tris"].astype(int)
    return mne.make_bem_solution(model)


def potentials(cap, positions, normals, rng):
    """(electrode, source) in V/(A m). Electrodes are off by 2 mm, and their gains by 2%."""
    info = mne.create_info(cap, 100.0, "eeg").set_montage(standard_montage())
    for channel in info["chs"]:
        channel["loc"][:3] += rng.normal(0, 0.002, 3)
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": normals})
    model = mne.make_forward_solution(info, TO_HEAD, space, head(), meg=False)
    inside = model["src"][0]["vertno"]
    turned = mne.transforms.apply_trans(TO_HEAD, normals[inside], move=False)
    gain = np.zeros((len(cap), len(positions)))
    gain[:, inside] = np.einsum("cso,so->cs", model["sol"]["data"].reshape(len(cap), -1, 3), turned)
    return (gain - gain[rng.integers(len(cap))]) * rng.normal(1, 0.02, (len(cap), 1))
