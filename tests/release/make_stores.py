"""python -m tests.release.make_stores: writes the stores that pin the present format version.

Run it once for each new version. Those of released versions never change, nor do their answers.
"""

import tarfile
import tempfile
from itertools import product
from pathlib import Path

import hpcconn
from hpcconn.store.folder import FORMAT_VERSION, ResultsFolder
from hpcconn.store.journal import Journal
from tests.eeg import support as eeg
from tests.release.answers import record
from tests.release.support import EVERYTHING, write_everything, write_recordings

NODES = """network,node,role,x,y,z
motor,left,node,-0.04,-0.02,0.05
motor,right,node,0.04,-0.02,0.05
,visual,external,0,-0.09,0.01
"""
VISITS = ["a", "b", "c"]
STUDIES = {
    "task": {
        "anatomy": {"max_sensor_distance": 0.062},
        "spectra": {"window": None, "windows": {"early": [0, 0.3], "late": [0.3, 0.6]}},
        "connectivity": {"metrics": ["coherence", "psi"], "parcel_metrics": ["granger"]},
        "statistics": {"contrasts": {"faces": ["face", "scrambled"]}},
        "study": {"conditions": ["face", "scrambled"]},
        "evoked": {"enabled": True, "frequencies": [20]},
        "partial_coherence": {"bands": {"gamma": [17, 25]}, "segment": 0.5, "penalties": [0.5]},
    },
    "visits": {
        "study": {"title": "Visits", "conditions": None, "participants": None},
        "input": {
            "raw": None,
            "channels": "eeg",
            "recordings": {name: {"raw": f"{{subject}}_{name}.fif"} for name in VISITS},
        },
        "epochs": {"window": None, "length": 2, "trigger_codes": None},
        "anatomy": {"max_sensor_distance": 0.04},
        "spectra": {"window": None, "baseline": None, "method": "fourier"},
        "connectivity": {
            **dict.fromkeys(EVERYTHING["connectivity"]),
            "metrics": ["coherence", "residual_coherence"],
            "keep_values": False,
        },
        "statistics": {
            "contrasts": {"any": {"any_of": VISITS}, "trend": {"weights": {"a": -1, "c": 1}}},
            "threshold": [3, 5],
            "correct": ["metrics"],
        },
        "parcels": {"atlas": "aparc"},
    },
    "cleaned": {
        **dict.fromkeys(("connectivity", "statistics")),
        "study": {"conditions": None, "participants": None, "subjects": ["p1"]},
        "input": {"raw": "{subject}_loose.fif", "channels": "eeg"},
        "preprocessing": {"steps": None, "ica": {"components": 2}},
        "epochs": {"window": None, "length": 2, "trigger_codes": None},
        "spectra": {"window": None, "baseline": None, "method": "fourier"},
    },
    "rest": {
        **dict.fromkeys(("spectra", "connectivity", "statistics")),
        "study": {"conditions": None, "subjects": ["01", "02"]},
        "epochs": {"window": None, "length": 2},
        "networks": {
            "bands": {"beta": [17, 25]},
            "level": "parcels",
            "n_networks": 2,
            "nodes": "nodes.tsv",
            "windows": {"length": 4, "within": 0.1},
        },
    },
}


def without_this_machine(folder):
    journal = Journal.read(ResultsFolder(folder))
    journal.inputs, journal.inspected = {}, {}
    for run in journal.runs:
        run.update(host="example", command=["hpcconn", "run"])
    journal.rewrite()
    journal.close()


def main():
    target = Path(__file__).with_name(f"format-{FORMAT_VERSION}.tar.xz")
    with tempfile.TemporaryDirectory() as name, tarfile.open(target, "x:xz") as archive:
        folder = Path(name)
        write_recordings(folder, 3, 12, sfreq=64.0, every=12)
        for seed, (subject, visit) in enumerate(product(("p1", "p2", "p3"), VISITS)):
            eeg.write_fif(folder / f"{subject}_{visit}.fif", eeg.voltages(seconds=12, seed=seed))
        eeg.write_fif(folder / "p1_loose.fif", eeg.with_artefacts(eeg.voltages(seconds=24)))
        (folder / "nodes.tsv").write_text(NODES)
        for study, changes in STUDIES.items():
            changes["study"]["output"] = study
            results = hpcconn.run(write_everything(folder / f"{study}.toml", **changes), workers=0)
            without_this_machine(results.path)
            archive.add(folder / study, study, filter=lambda m: None if "logs" in m.name else m)
    record(FORMAT_VERSION)


if __name__ == "__main__":
    main()
