"""python -m tests.release.pins: records each task function's key and numbers on tiny studies.

A stored output is reused whenever its key is the same. So where the numbers move and the key does
not, users would keep the old result: raise the task's `version`. This refuses to pin such a change.
"""

import contextlib
import json
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from unittest.mock import patch

import mne
import numpy as np

import hpcconn
from hpcconn.anatomy.templates import cortex
from hpcconn.cli import commands
from hpcconn.engine.graph import Graph
from hpcconn.engine.task import Need, summarize
from hpcconn.store.chunks import ChunkValues
from hpcconn.store.files import digest_text
from tests.eeg import support as eeg
from tests.release.make_stores import NODES
from tests.release.support import write_everything, write_recordings
from tests.simulated import raw as simulated

PINS = Path(__file__).with_name("pins.json")
TOLERANCE = 1e-3  # of an item's norm: processors round differently, and iterations amplify that
# Defined only up to signs or a rotation, which LAPACK chooses. What follows from them is pinned.
ONLY_THE_NORM = {"vectors", "transform", "mixing", "unmixing", "reduction", "patterns", "colour"}
# So are these in the EEG study: any basis of the average reference's space serves.
IN_SIGNAL_SPACE = {"common-model", "bins", "dipoles", "weights", "samples"}

NO_SPECTRA = dict.fromkeys(("spectra", "connectivity", "statistics"))
ONE = {"study": {"subjects": ["01"]}, "statistics": None}
REST = NO_SPECTRA | {
    "study": {"conditions": None, "subjects": ["01", "02", "03"]},
    "epochs": {"window": None, "length": 2},
}
NETWORKS = {"bands": {"beta": [17, 25]}, "n_networks": 2, "level": "parcels"}
FROM_FILES = {"raw": None, "csd": "{subject}-{condition}-csd.h5"}
STUDIES = {
    "dics": {
        "study": {"subjects": ["01", "02", "03"]},
        "input": {"rank": 15},
        "spectra": {"trials": 4},
        "statistics": {"contrasts": {"faces": ["face", "scrambled"]}},
        "evoked": {"enabled": True, "frequencies": [20]},
        "partial_coherence": {
            "frequencies": [20],
            "segment": 0.5,
            "penalties": [0.3, 0.5],
            "connectome": "connectome.npy",
            "shuffles": 1,
        },
    },
    "on_demand": {
        "connectivity": {
            "metrics": ["coherence", "residual_coherence"],
            "keep_values": False,
            "parcel_metrics": [],
            "external_channels": [],
        },
        "study": {"subjects": ["01", "02", "03", "04", "05"]},
        "parcels": {"atlas": "aparc"},
        "statistics": {
            "contrasts": {
                "any": {"any_of": ["face", "scrambled", "house"]},
                "groups": {"conditions": "face", "column": "group", "groups": ["a", "b"]},
            },
            "threshold": [3, 5],
            "correct": ["contrasts"],
        },
    },
    "powers": ONE | {"connectivity": {"metrics": ["unmixed_power_correlation"]}},
    "lcmv": ONE | {"connectivity": {"inverse": "lcmv", "common_filter": True}},
    "mne": ONE
    | {"connectivity": {"inverse": "mne", "depth": 0.8}, "spectra": {"method": "multitaper"}},
    "volume": ONE | {"anatomy": {"volume_spacing": 0.03}, "connectivity": None},
    "files": ONE
    | {
        "input": FROM_FILES,
        "anatomy": {"forward": "{subject}-fwd.fif"},
        "spectra": {"baseline": None},
        **dict.fromkeys(("connectivity", "epochs", "preprocessing")),
    },
    "networks": REST
    | {"networks": NETWORKS | {"nodes": "nodes.tsv", "windows": {"length": 4, "within": 0.1}}},
    "components": REST
    | {"networks": NETWORKS | {"inverse": "mne", "components": 2, "n_networks": 0}},
    "recordings": REST
    | {
        "study": {"conditions": None, "subjects": ["01"]},
        "input": {"raw": None, "recordings": {n: {"raw": f"{n}_raw.fif"} for n in ("01", "02")}},
        "spectra": {"window": None, "baseline": None, "method": "fourier"},
    },
    "eeg": REST
    | {
        "study": {"conditions": None, "subjects": ["01"]},
        "input": {"raw": "eeg.fif", "channels": "eeg"},
        "preprocessing": {"steps": ["bad_channels", "reject"]},
        "spectra": {"window": None, "baseline": None, "method": "fourier"},
        "connectivity": {"external_channels": []},
    },
    "repairs": REST
    | {
        "study": {"conditions": None, "subjects": ["01"]},
        "input": {"raw": "loose.fif", "channels": "eeg"},
        "preprocessing": {"steps": ["bad_channels", "ica", "reject"], "ica": {"components": 2}},
    },
    "cleaning": REST
    | {
        "study": {"conditions": None, "subjects": ["01"]},
        "input": {"raw": "whole.fif", "noise_cov": "empty_room", "empty_room": "whole.fif"},
        "preprocessing": {"steps": None, "band": [1, 25], "ica": {"components": 2}},
    },
    "baseline": {
        "study": {"subjects": ["01", "02", "03"], "conditions": ["face"]},
        "spectra": {"window": None, "windows": {"pre": [-0.5, 0], "post": [0.1, 1]}},
        "connectivity": {"metrics": ["coherence"], "common_filter": True},
        "parcels": {"atlas": "aparc"},
        "regions": {"left": ["superiorfrontal-lh", "superiorparietal-lh"]},
        "statistics": {
            "contrasts": {"task": {"windows": ["post", "pre"]}},
            "hypotheses": [["left", "superiorfrontal-rh"], ["left"]],
        },
    },
    "regions": {
        "study": {"subjects": ["01", "02", "03"]},
        "connectivity": {
            "metrics": ["mim"],
            "by_frequency": True,
            "parcel_metrics": ["coherence", "debiased_wpli", "reversed_granger"],
            "seeds": None,
            "seed_metrics": None,
        },
        "parcels": {"signal": "components", "correction": "nbs"},
        "statistics": {"contrasts": {"faces": ["face", "scrambled"]}},
    },
    "rhythms": {
        "study": {"subjects": ["01", "02", "03"]},
        "connectivity": None,
        "spectra": {
            "window": None,
            "baseline": None,
            "method": "fourier",
            "bands": {"beta": {"around_peak": [-2, 2]}},
            "peak_range": [15, 22],
            "peaks": dict.fromkeys(("01", "02", "03"), 20),
        },
        "power": {"relative": [2, 24]},
        "rhythms": {"range": [2, 24]},
        "parcels": {"correction": "fdr"},
        "statistics": {"contrasts": {"faces": ["face", "scrambled"]}},
    },
}
_PILOT = {
    "connectivity": {"metrics": ["coherence"], "parcel_metrics": [], "external_channels": []},
    "statistics": {"contrasts": {"faces": ["face", "scrambled"]}, "threshold": 3},
}
STUDIES["pilot"] = _PILOT
STUDIES["pilot_on_demand"] = _PILOT | {
    "connectivity": _PILOT["connectivity"] | {"keep_values": False},
}
COMMANDS = {
    "preview": "preview dics.toml --workers 0",
    "preview_on_demand": "preview on_demand.toml --workers 0",
    "sensitivity": "sensitivity pilot.toml --links 2 --strength 0.8 --subjects 8 --workers 0",
    "sensitivity_on_demand": "sensitivity pilot_on_demand.toml --links 1 --strength 0 --workers 0",
    "comparison": "compare-methods --to compared --spacing ico3 --pairs 1 --partly-pairs 0 "
    "--samples 20000 --jitter 0.003 --area 0 --coherence 0.4 --snr 0 --workers 0",
}


def write_inputs(folder):
    raw = write_recordings(folder, 6, 15, sfreq=64.0, every=12)["01"].pick("grad")
    simulated.simulate_raw(simulated.neuromag_info(64.0), 22, {}).save(folder / "whole.fif")
    eeg.write_fif(folder / "eeg.fif", eeg.voltages(seconds=12))
    eeg.write_fif(folder / "loose.fif", eeg.with_artefacts(eeg.voltages(seconds=24)))
    (folder / "nodes.tsv").write_text(NODES)
    np.save(folder / "connectome.npy", np.eye(64, k=1))
    for start, condition in enumerate(("face", "scrambled", "house")):
        epochs = mne.make_fixed_length_epochs(raw)[start::3].load_data()
        mne.time_frequency.csd_fourier(epochs, 16, 26).save(folder / f"01-{condition}-csd.h5")
    surfaces = cortex.template_surfaces(None)
    for side, hemisphere in enumerate(cortex.HEMISPHERES):
        for name in ("white", "sphere"):
            surface = cortex.read_surface(getattr(surfaces, name)[side])
            cortex.write_surface(folder / f"mri/fsaverage/surf/{hemisphere}.{name}", *surface)
    space = mne.setup_source_space("fsaverage", "ico1", subjects_dir=folder / "mri", add_dist=False)
    sphere = mne.make_sphere_model(head_radius=None)
    mne.make_forward_solution(raw.info, "fsaverage", space, sphere).save(folder / "01-fwd.fif")


def _numbers_in(value):
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return [number for item in value for number in _numbers_in(item)]
    return [value] if isinstance(value, int | float) else []


def _fingerprint(name, value):
    """Its size, norm, and projection on a fixed random direction."""
    array = value if isinstance(value, np.ndarray) else np.array(_numbers_in(value), float)
    flat = np.nan_to_num(np.concatenate([array.real.ravel(), array.imag.ravel()]).astype(float))
    projection = flat @ np.random.RandomState(0).standard_normal(len(flat))
    projection *= name.rstrip("0123456789") not in ONLY_THE_NORM
    return [array.size, float(f"{np.linalg.norm(flat):.6g}"), float(f"{projection:.6g}")]


def _pins_of(graph):
    """By stage and function: its tasks' keys, and the numbers of the first one.

    A real key has the hashes of the inputs, which differ between processors. Here an input stands
    for its own key, or its file's name.
    """
    keys, by_function = {}, defaultdict(list)

    def key(reference):
        if not isinstance(reference, Need):
            return reference.name
        if reference.name not in keys:
            task = graph.nodes[reference.name].task
            summary = sorted(summarize(task.arguments, key).items())
            keys[task.name] = digest_text(json.dumps([task.key_name, task.version, summary]))
        return keys[reference.name]

    for name in sorted(graph.journal.current, key=str):
        by_function[f"{name[0]} by {graph.nodes[name].task.key_name}"].append(name)
    pins = {}
    for function, names in by_function.items():
        output = graph.output(Need(names[0]))
        if isinstance(output, ChunkValues):
            output = {str(row): output.read(row) for row in range(output.chunk.n_rows)}
        pins[function] = {
            "stage": names[0][0],
            "key": digest_text(str([key(Need(name)) for name in names]))[:12],
            "numbers": {
                item: _fingerprint(item, output[item]) for item in output if item != "info"
            },
        }
    return pins


def measure(folder, look_at=lambda graph: None):
    """The pins of every study, less the tasks that an earlier study has too."""
    write_inputs(folder)
    pins, graphs, add = {}, [], Graph.add

    def watched(graph, *arguments):
        graphs.append(graph)
        add(graph, *arguments)

    with patch.object(Graph, "add", watched), contextlib.chdir(folder):
        for study in (*STUDIES, *COMMANDS):
            if study in STUDIES:
                hpcconn.run(write_everything(folder / f"{study}.toml", **STUDIES[study]), workers=0)
            else:
                commands.main(COMMANDS[study].split(), standalone_mode=False)
            look_at(graphs[-1])
            for function, pin in _pins_of(graphs[-1]).items():
                if pin["key"] not in {earlier["key"] for earlier in pins.values()}:
                    pins[f"{function} in {study}"] = pin
    return pins


def moved_silently(pinned, found):
    """The tasks whose key is the pinned one, with the items whose numbers are not."""

    def differ(old, new):
        return not (old and new and np.allclose(old, new, 0, TOLERANCE * old[1]))

    moved = {}
    for task in pinned.keys() & found.keys():
        before, now = pinned[task]["numbers"], found[task]["numbers"]
        if task.endswith(" in eeg") and pinned[task]["stage"] in IN_SIGNAL_SPACE:
            before, now = ({item: own[:2] for item, own in each.items()} for each in (before, now))
        items = [item for item in before | now if differ(before.get(item), now.get(item))]
        if items and pinned[task]["key"] == found[task]["key"]:
            moved[task] = items
    return moved


def main():
    mne.set_log_level("error")
    with tempfile.TemporaryDirectory() as folder:
        found = measure(Path(folder))
    pinned = json.loads(PINS.read_text()) if PINS.exists() else {}
    if moved := moved_silently(pinned, found):
        sys.exit(f"These moved under the same key, so raise their version: {moved}")
    # An unchanged task keeps its numbers, so that small drifts cannot add up.
    found |= {t: pinned[t] for t in found if pinned.get(t, {}).get("key") == found[t]["key"]}
    lines = [f"{json.dumps(task)}: {json.dumps(found[task])}" for task in sorted(found)]
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
