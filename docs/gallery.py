"""python -m docs.gallery FOLDER: simulates studies there, and draws the manual's pictures."""

import inspect
import sys
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image

import hpcconn
from hpcconn.cli import commands
from hpcconn.commands.demo import run_demo
from hpcconn.report.rendering import plain_matplotlib
from hpcconn.simulation.study import Simulation, band_noise

IMAGES = Path(__file__).with_name("images")
_COUPLED = {"condition": "coupled"}
_ENDS = ("supramarginal-lh", "rostralmiddlefrontal-rh")
_COUPLING = {"contrast": "coupling"}
_LATE = {"window": "0.3 to 0.6 s"}
# By heading: each figure's study, and its arguments
GALLERY = {
    "Bundles": {
        "link_map": ("demo", {}),
        "connectogram": ("demo", {}),
        "degree_map": ("demo", {}),
        "glass_brain": ("demo", {}),
        "null_distribution": ("demo", {}),
        "subject_values": ("demo", {}),
    },
    "Sensitivity and sweeps": {
        "sensitivity_curves": ("demo", {}),
        "sensitivity_map": ("demo", {}),
        "sweep_matrix": ("demo", {}),
    },
    "Parcels, seeds and time": {
        "hypothesis_intervals": ("windows", _COUPLING),
        "parcel_matrix": ("demo", {}),
        "parcel_coupling": ("windows", _COUPLED | _LATE),
        "parcel_coupling_matrix": ("windows", _COUPLING | _LATE),
        "seed_map": ("windows", _LATE),
        "connectivity_over_time": ("windows", {"parcels": _ENDS}),
    },
    "Power": {
        "power_map": ("demo", {}),
        "power_contrast_map": ("windows", _COUPLING | _LATE),
        "power_test_map": ("windows", _COUPLING | _LATE),
    },
    "Rhythms": {
        "parcel_spectra": ("rhythms", {"conditions": ["on", "off"]}),
        "rhythm_map": ("rhythms", {"conditions": ["on", "off"]}),
        "rhythm_test_map": ("rhythms", {"contrast": "planted"}),
        "subject_peaks": ("rhythms", {}),
    },
    "Networks": {
        "network_maps": ("rest", {"networks": [0, 1, 2]}),
        "network_windows": ("rest", {}),
        "network_seed_maps": ("rest", {}),
        "network_matrix": ("rest", {}),
        "band_power_matrix": ("parcels", {}),
    },
    "Partial coherence": {
        "partial_coherence_circle": ("direct", _COUPLED),
        "partial_coherence_matrix": ("direct", _COUPLED),
        "partial_coherence_penalties": ("direct", _COUPLED),
        "partial_coherence_contrast": ("direct", {}),
    },
    "Sensors and the run": {
        "subject_quality": ("rest", {"subject": "s01"}),
        "ica_components": ("cleaned", {}),
        "evoked": ("windows", {"subject": "s01"}),
        "csd_matrices": ("demo", {"subject": "s01"} | _COUPLED),
        "source_grid": ("demo", {}),
        "time_and_memory": ("demo", {}),
    },
}
_INTRODUCTION = """\
# Gallery

Every kind of [figure](report.md#figures), with the call that draws it. All data are simulated: the
demo, a like study whose link starts at 0.3 s with a rise in power, resting recordings with
planted networks or spectra, and EEG with artefacts. [The Python interface](python.md#figures)
gives every argument.

`python -m docs.generate` writes this page, and `python -m docs.gallery FOLDER` draws its pictures.
"""


def gallery_page() -> str:
    lines = [_INTRODUCTION]
    for heading, figures in GALLERY.items():
        lines.append(f"## {heading}\n")
        for name, (_, keywords) in figures.items():
            text = inspect.getdoc(getattr(hpcconn.figures, name)).partition("\n")[0]
            arguments = "".join(f", {key}={value!r}" for key, value in keywords.items())
            lines += [f"### `{name}`\n", f"{text}\n"]
            lines += [f"    hpcconn.figures.{name}(results{arguments})\n"]
            lines += [f"![The figure {name}](images/{name}.png)\n"]
    return "\n".join(lines)


def _late_link(rng, condition, count, times):
    left, right = band_noise(rng, (2, count, len(times)), 100.0, (14, 26))
    if condition == "coupled":
        late = times > 0.3
        right[:, late] = (0.85 * -1j * left + 0.53 * right)[:, late]
        left[:, late] *= 1.5
    return np.stack([left.real, right.real], axis=1)


def _studies(folder: Path) -> dict[str, hpcconn.Results]:
    from tests.eeg import support as eeg
    from tests.rhythms.planted import Planted
    from tests.simulated.resting import RestingSimulation

    shared = {
        "anatomy": {"skull_spacing": "ico3"},
        "parcels": {"atlas": "aparc"},
        "report": {"enabled": False},
    }
    group = Simulation(10, spacing="ico3", signals=_late_link)
    seed = {"left": {"position": group.planted()[1][0].tolist()}}
    sliding = {"window": [-0.3, 0.9], "sliding": {"length": 0.3, "step": 0.3}}
    baseline = {"conditions": "coupled", "windows": ["*", "-0.3 to 0 s"]}
    studies = {
        "windows": (
            group,
            {
                "spectra": sliding,
                "evoked": {"enabled": True},
                "connectivity": {"parcel_metrics": ["wpli"], "seeds": seed},
                "statistics": {
                    "contrasts": {
                        "coupling": ["coupled", "uncoupled"],
                        "against baseline": baseline,
                    },
                    "hypotheses": [_ENDS],
                    "max_spread": 0.02,
                    "spread_share": False,
                },
            },
        ),
        "direct": (
            replace(group, signals=None, spacing="ico2"),
            {
                "connectivity": {"metrics": []},
                "partial_coherence": {
                    "bands": {"beta": [16, 24]},
                    "penalties": [0.02, 0.04, 0.08, 0.16, 0.32],
                },
            },
        ),
        "rest": (RestingSimulation(3), {"networks": {"n_networks": 8}}),
        "parcels": (RestingSimulation(3), {"networks": {"n_networks": 8, "level": "parcels"}}),
    }
    run_demo(folder / "demo", None)
    varied = "--vary", "statistics.threshold=4,5,7", "--vary", "spectra.trials=8,20"
    for command, *options in ["sensitivity"], ["sweep", *varied]:
        commands.main([command, str(folder / "demo/study.toml"), *options], standalone_mode=False)
    found = {"demo": hpcconn.open_results(folder / "demo/results")}
    (cleaned := folder / "cleaned").mkdir(exist_ok=True)
    eeg.write_fif(cleaned / "s01_raw.fif", eeg.with_artefacts(eeg.voltages()))
    found["cleaned"] = hpcconn.run(eeg.write_study(cleaned), until="cleaning")
    (planted := Planted(n_subjects=12, resting_peak=0.5)).write(folder / "rhythms")
    around = {"method": "fourier", "bands": {"alpha": {"around_peak": [-2, 2]}}}
    found["rhythms"] = hpcconn.run(planted.study(folder / "rhythms", spectra=around))
    for name, (simulation, sections) in studies.items():
        simulation = replace(simulation, sections=shared | sections)
        write = simulation.write_study if (folder / name).exists() else simulation.write
        found[name] = hpcconn.run(write(folder / name))
    return found


def picture(figure, dpi: int = 80) -> Image.Image:
    figure.savefig(buffer := BytesIO(), format="png", dpi=dpi)
    return Image.open(buffer).convert("RGB")


def save(image: Image.Image, name: str) -> None:
    image.save(IMAGES / f"{name}.png", optimize=True)


def _front_picture(demo: hpcconn.Results) -> Image.Image:
    circle = picture(hpcconn.figures.connectogram(demo), 85)
    brains = [picture(getattr(hpcconn.figures, n)(demo), 85) for n in ("degree_map", "link_map")]
    whole = Image.new("RGB", (2 * circle.width, circle.height), "white")
    whole.paste(circle)
    whole.paste(brains[0], (circle.width, 0))
    whole.paste(brains[1], (circle.width, brains[0].height + 70))
    return whole


def main(folder: Path) -> None:
    studies = _studies(folder)
    with plain_matplotlib():
        for figures in GALLERY.values():
            for name, (study, keywords) in figures.items():
                save(picture(getattr(hpcconn.figures, name)(studies[study], **keywords)), name)
        save(_front_picture(studies["demo"]), "report")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
