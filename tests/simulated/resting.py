"""A group's raw resting recordings, with three lasting networks and one that comes and goes."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.networks.outputs import BAND_WEIGHTS
from hpcconn.anatomy.forward import leadfields
from hpcconn.anatomy.templates import cortex
from hpcconn.results.reader import reader
from hpcconn.simulation.study import band_noise, head_position, to_toml, write_head
from tests.simulated.raw import neuromag_info

# Template MRI coordinates (mm) of the left node of each pair; the right one mirrors it.
_LEFT_NODES = {
    "motor": [(-40, -20, 55)],
    "visual": [(-20, -95, 10)],
    "auditory": [(-60, -20, 0)],
    "transient": [(-42, -65, 38), (-38, 28, 30)],
    "unrelated": [(-15, -55, 65), (-50, -62, -8)],
    "external": [(-12, 10, 62)],
}
LASTING = ("motor", "visual", "auditory")
_BACKGROUND_SOURCES = 100
_GRADIOMETER_NOISE = 2e-12  # T/m
_MOMENT = 10e-9  # Am


@dataclass(frozen=True)
class RestingSimulation:
    """Each node has its own oscillation in `band`; a network's nodes share only its envelope.

    The nodes of "transient" share theirs during `on` (s), and those of "unrelated" never. The
    span `bad` (s) holds a large artefact, and is annotated.
    """

    n_subjects: int = 4
    duration: float = 240.0
    on: tuple[tuple[float, float], ...] = ((30, 70), (150, 190))
    bad: tuple[float, float] = (100, 104)
    band: tuple[float, float] = (14, 30)
    sfreq: float = 100.0
    spacing: str = "ico3"
    seed: int = 0
    sections: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def subjects(self) -> list[str]:
        return [f"s{number:02}" for number in range(1, self.n_subjects + 1)]

    def nodes(self) -> list[tuple[str, int, np.ndarray]]:
        """(network, vertex counted through both hemispheres, template position in m)."""
        nodes = []
        for side, path in enumerate(cortex.head_files(None).white):
            points, triangles = cortex.read_surface(path)
            # Every grid from ico3 up has these vertices. MEG cannot see radial sources.
            normals, on_grid = cortex.vertex_normals(points, triangles)[:642], points[:642]
            radial = on_grid - [0, -0.02, 0.01]
            hidden = np.abs((normals * radial).sum(axis=1)) > 0.4 * np.linalg.norm(radial, axis=1)
            for network, places in _LEFT_NODES.items():
                for place in np.array(places) * [1 - 2 * side, 1, 1] / 1000:
                    vertex = int((np.linalg.norm(on_grid - place, axis=1) + hidden).argmin())
                    nodes.append((network, vertex + side * len(points), points[vertex]))
        return nodes

    def write(self, folder: Path) -> Path:
        """Write heads, recordings, a node table and a study file, and return that file."""
        (folder / "meg").mkdir(parents=True, exist_ok=True)
        nodes = self.nodes()
        for index, subject in enumerate(self.subjects):
            self._write_subject(folder, subject, nodes, np.random.default_rng([self.seed, index]))
        rows = ["network\tnode\trole\tx\ty\tz"]
        for number, (network, _, position) in enumerate(nodes):
            if network not in LASTING:
                labels = ("", "external") if network == "external" else (network, "node")
                cells = [labels[0], f"n{number}", labels[1], *(f"{x:.4f}" for x in position)]
                rows.append("\t".join(cells))
        (folder / "nodes.tsv").write_text("\n".join(rows) + "\n", encoding="utf-8")
        return self.write_study(folder)

    def write_study(self, folder: Path) -> Path:
        sections: dict[str, dict[str, Any]] = {
            "study": {"subjects": self.subjects},
            "input": {"raw": "meg/{subject}_raw.fif"},
            "preprocessing": {"steps": []},
            "epochs": {"length": 2.0},
            "anatomy": {
                "subjects_dir": "subjects",
                "trans": "meg/{subject}-trans.fif",
                "spacing": self.spacing,
            },
            "networks": {"bands": {"beta": list(self.band)}, "nodes": "nodes.tsv"},
        }
        for name, keys in self.sections.items():
            sections[name] = sections.get(name, {}) | keys
        (folder / "study.toml").write_text(to_toml(sections), encoding="utf-8")
        return folder / "study.toml"

    def _envelopes(self, networks: list[str], rng: np.random.Generator) -> np.ndarray:
        """Log-normal amplitudes (node, time) of unit mean square, which vary below 1 Hz."""
        n_times = round(self.duration * self.sfreq)
        slow = band_noise(rng, (len(networks), n_times), self.sfreq, (0.02, 1.0)).real
        for index, network in enumerate(networks):
            spans = {"transient": self.on} | dict.fromkeys(LASTING, ((0, self.duration),))
            for start, stop in spans.get(network, ()):
                inside = slice(round(start * self.sfreq), round(stop * self.sfreq))
                slow[index, inside] = slow[networks.index(network), inside]
        return np.exp(0.5 * slow - 0.25)

    def _write_subject(
        self, folder: Path, subject: str, nodes: list[Any], rng: np.random.Generator
    ) -> None:
        info = neuromag_info(self.sfreq)
        info = mne.pick_info(info, mne.pick_types(info, meg="grad"))
        info["dev_head_t"] = head_position(rng)
        trans = leadfields.read_trans(cortex.built_in_file("trans"))
        positions, normals, skull = write_head(folder / "subjects" / subject, rng)
        active = [vertex for _, vertex, _ in nodes]
        active += rng.choice(len(positions), _BACKGROUND_SOURCES, replace=False).tolist()
        bem = leadfields.head_model(skull, "ico2")
        model = leadfields.compute_forward(
            info, info["ch_names"], trans, bem, positions[active], normals[active]
        )
        assert model.sources[len(nodes) - 1] == len(nodes) - 1, "a node lies outside the skull"
        gain = np.einsum("soc,so->cs", model.leadfield, model.normal)

        envelopes = self._envelopes([network for network, _, _ in nodes], rng)
        moments = rng.normal(size=(gain.shape[1], envelopes.shape[1]))
        carriers = band_noise(rng, envelopes.shape, self.sfreq, self.band).real
        moments[: len(nodes)] = 2 * envelopes * carriers
        data = _MOMENT * gain @ moments
        data += _GRADIOMETER_NOISE * rng.standard_normal(data.shape, np.float32)
        data[:, slice(*(round(edge * self.sfreq) for edge in self.bad))] *= 30
        raw = mne.io.RawArray(data, info, verbose="error")
        raw.annotations.append(self.bad[0], self.bad[1] - self.bad[0], "BAD_muscle")
        raw.save(folder / "meg" / f"{subject}_raw.fif", overwrite=True, verbose="error")
        mne.write_trans(
            folder / "meg" / f"{subject}-trans.fif", trans, overwrite=True, verbose="error"
        )
        # The nodes' true fields (channel, node), to judge the recovered maps by.
        np.save(folder / "meg" / f"{subject}-fields.npy", gain[:, : len(nodes)])


def map_recovery(
    simulation: RestingSimulation, folder: Path, results: Any
) -> dict[str, tuple[int, float]]:
    """For each lasting network, the number of the most similar map in `results`, and their r.

    A planted map is the power that its nodes give through each subject's filter, averaged over
    subjects.
    """
    maps = results.networks()["maps"].values
    owner = np.array([network for network, _, _ in simulation.nodes()])
    planted = np.zeros((len(LASTING), maps.shape[1]))
    for subject in simulation.subjects:
        weights = reader(results).read(BAND_WEIGHTS, subject, "beta")
        sensors = reader(results).read(out.SENSORS, subject)
        fields = sensors["transform"] @ np.load(folder / "meg" / f"{subject}-fields.npy")
        fields = weights["reduction"] @ fields if "reduction" in weights else fields
        power = np.sum((weights["weights"] @ fields) ** 2, axis=1)
        planted[:, weights["columns"]] += np.equal.outer(LASTING, owner) @ power.T / power.sum()
    known = np.isfinite(maps[0])
    correlation = np.corrcoef(planted[:, known], maps[:, known])[: len(LASTING), len(LASTING) :]
    return {n: (int(r.argmax()), float(r.max())) for n, r in zip(LASTING, correlation, strict=True)}


def window_recovery(simulation: RestingSimulation, windows: Any) -> tuple[float, float]:
    """The share of the planted time that `windows` cover, and of those centred inside it."""
    times = np.arange(0, simulation.duration, 0.1)[:, None]
    first, last = np.transpose(simulation.on)
    planted = times[((first <= times) & (times < last)).any(axis=1)]
    covered = []
    for subject in simulation.subjects:
        start, stop = windows[windows["subject"] == subject][["start", "stop"]].to_numpy().T
        covered.append(((start <= planted) & (planted < stop)).any(axis=1).mean())
    centres = windows[["start", "stop"]].to_numpy().mean(axis=1, keepdims=True)
    inside = ((first <= centres) & (centres < last)).any(axis=1).mean()
    return float(np.mean(covered)), float(inside)
