"""A simulated group on the template's anatomy and a real helmet, with a planted link."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import mne
import numpy as np

from hpcconn.anatomy.forward import leadfields
from hpcconn.anatomy.templates import cortex
from hpcconn.userfiles.textfiles import JsonObject

# Template MRI coordinates (m) near the left parietal and the right frontal cortex
_PLANTED_NEAR = np.array([[-0.045, -0.055, 0.040], [0.042, 0.020, 0.030]])
_BACKGROUND_SOURCES = 120
_GRADIOMETER_NOISE = 3e-12  # T/m
_MOMENT = 12e-9  # Am
_LAG = np.pi / 3  # rad, by which the second planted source follows the first

# (generator, condition, number of trials, times) -> (trial, planted source, time), of unit variance
Signals = Callable[[np.random.Generator, str, int, np.ndarray], np.ndarray]


def band_noise(
    rng: np.random.Generator, shape: tuple[int, ...], sfreq: float, band: tuple[float, float]
) -> np.ndarray:
    """Analytic noise inside `band` (Hz) along the last axis, whose real part has unit variance."""
    frequencies = np.fft.fftfreq(shape[-1], 1 / sfreq)
    inside = (frequencies >= band[0]) & (frequencies <= band[1])
    spectrum = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * inside
    return np.fft.ifft(spectrum) * shape[-1] / np.sqrt(inside.sum())


@dataclass(frozen=True)
class Simulation:
    """Two oscillating sources of the same power in every condition, among many noisy ones.

    trials, coupling: by condition, the trial count and the planted pair's coherency.
    signals: replaces the planted sources' time courses.
    sections: added to the study file, or replacing its keys.
    """

    n_subjects: int = 12
    trials: dict[str, int] = field(default_factory=lambda: {"coupled": 40, "uncoupled": 40})
    coupling: dict[str, float] = field(default_factory=lambda: {"coupled": 0.8, "uncoupled": 0.0})
    band: tuple[float, float] = (16, 24)
    sfreq: float = 100.0
    span: tuple[float, float] = (-0.5, 1.0)
    spacing: str = "ico4"
    signals: Signals | None = None
    sections: dict[str, JsonObject] = field(default_factory=dict)

    @property
    def subjects(self) -> list[str]:
        return [f"s{number:02}" for number in range(1, self.n_subjects + 1)]

    def planted(self) -> tuple[list[int], np.ndarray]:
        """The planted sources' template vertices (left, right), and positions (2, 3)."""
        vertices, positions = [], []
        for path, near in zip(cortex.head_files(None).white, _PLANTED_NEAR, strict=True):
            points, triangles = cortex.read_surface(path)
            # Any icosahedral grid from ico2 up has these vertices. MEG cannot see radial ones.
            normals, points = cortex.vertex_normals(points, triangles)[:162], points[:162]
            radial = points - [0, -0.02, 0.01]
            visible = np.abs((normals * radial).sum(axis=1)) < 0.5 * np.linalg.norm(radial, axis=1)
            vertices.append(
                int(np.where(visible, np.linalg.norm(points - near, axis=1), 1).argmin())
            )
            positions.append(points[vertices[-1]])
        return vertices, np.array(positions)

    def write(self, folder: Path) -> Path:
        """Write heads, epochs and a study file into `folder`, and return that file."""
        for index, subject in enumerate(self.subjects):
            self._write_subject(folder, subject, np.random.default_rng([0, index]))
        return self.write_study(folder)

    def write_study(self, folder: Path) -> Path:
        sections: dict[str, JsonObject] = {
            "study": {"subjects": self.subjects, "conditions": {c: [c] for c in self.trials}},
            "input": {"epochs": "meg/{subject}-epo.fif", "channels": "grad"},
            "anatomy": {
                "subjects_dir": "subjects",
                "trans": "meg/{subject}-trans.fif",
                "spacing": self.spacing,
            },
            "spectra": {"window": [0.0, 0.6], "bands": {"beta": list(self.band)}},
            "statistics": {"contrasts": {"coupling": list(self.trials)[:2]}},
        }
        for name, keys in self.sections.items():
            sections[name] = sections.get(name, {}) | keys
        (folder / "study.toml").write_text(to_toml(sections), encoding="utf-8")
        return folder / "study.toml"

    def _write_subject(self, folder: Path, subject: str, rng: np.random.Generator) -> None:
        info = mne.channels.read_meg_canonical_info("neuromag")
        info = _at_rate(mne.pick_info(info, mne.pick_types(info, meg="grad")), self.sfreq)
        names = info["ch_names"]
        info["dev_head_t"] = head_position(rng)
        trans = leadfields.read_trans(cortex.built_in_file("trans"))
        positions, normals, skull = write_head(folder / "subjects" / subject, rng)
        left, right = self.planted()[0]
        active = [left, right + len(positions) // 2]
        active += rng.choice(len(positions), _BACKGROUND_SOURCES, replace=False).tolist()
        # A coarser mesh than the analysis has by default, so the two models are not the same.
        bem = leadfields.head_model(skull, "ico2")
        model = leadfields.compute_forward(
            info, names, trans, bem, positions[active], normals[active]
        )
        assert list(model.sources[:2]) == [0, 1], "a planted source lies outside the skull"
        gain = np.einsum("soc,so->cs", model.leadfield, model.normal)

        times = np.arange(*(round(edge * self.sfreq) for edge in self.span)) / self.sfreq
        data = []
        for condition, count in self.trials.items():
            moments = rng.normal(size=(count, gain.shape[1], len(times)))
            moments[:, :2] = 1.5 * (self.signals or self.coupled_signals)(
                rng, condition, count, times
            )
            noise = rng.normal(size=(count, len(names), len(times)))
            data.append(_MOMENT * gain @ moments + _GRADIOMETER_NOISE * noise)
        codes = np.repeat(np.arange(len(self.trials)) + 1, list(self.trials.values()))
        order = rng.permutation(len(codes))
        events = np.column_stack(
            [(np.arange(len(codes)) + 1) * len(times), 0 * codes, codes[order]]
        )
        event_id = {condition: code + 1 for code, condition in enumerate(self.trials)}
        epochs = mne.EpochsArray(
            np.vstack(data)[order], info, events, times[0], event_id, verbose="error"
        )
        (folder / "meg").mkdir(exist_ok=True)
        epochs.save(folder / "meg" / f"{subject}-epo.fif", overwrite=True, verbose="error")
        mne.write_trans(
            folder / "meg" / f"{subject}-trans.fif", trans, overwrite=True, verbose="error"
        )

    def coupled_signals(
        self, rng: np.random.Generator, condition: str, count: int, times: np.ndarray
    ) -> np.ndarray:
        band = (self.band[0] - 2, self.band[1] + 2)
        first, independent = band_noise(rng, (2, count, len(times)), self.sfreq, band)
        share = self.coupling[condition]
        second = share * np.exp(-1j * _LAG) * first + np.sqrt(1 - share**2) * independent
        return np.stack([first.real, second.real], axis=1)


def _at_rate(info: mne.Info, sfreq: float) -> mne.Info:
    fresh = mne.create_info(info["ch_names"], sfreq, info.get_channel_types())
    for target, source in zip(fresh["chs"], info["chs"], strict=True):
        target.update(loc=source["loc"], coil_type=source["coil_type"])
    return fresh


def head_position(rng: np.random.Generator) -> mne.Transform:
    """A device-to-head transform some millimetres and degrees from a typical one."""
    matrix = mne.transforms.rotation(*rng.normal(0, 0.04, 3))
    matrix[:3, 3] = np.array([0, 0.008, 0.045]) + rng.normal(0, 0.003, 3)
    return mne.transforms.Transform("meg", "head", matrix)


def write_head(
    folder: Path, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, cortex.Surface]:
    """A FreeSurfer subject: the template stretched, with its vertices numbered anew.

    Returns its positions and normals (vertex, 3) in the template's order, and its inner skull.
    """
    template, stretch = cortex.head_files(None), rng.uniform(0.92, 1.0, 3)
    positions, normals = [], []
    for hemisphere, white, sphere in zip(
        cortex.HEMISPHERES, template.white, template.registered_sphere, strict=True
    ):
        points, triangles = cortex.read_surface(white)
        positions.append(points * stretch)
        normals.append(cortex.vertex_normals(positions[-1], triangles))
        order = rng.permutation(len(points))
        for name, surface in (
            ("white", positions[-1]),
            ("sphere.reg", cortex.read_surface(sphere)[0]),
        ):
            path = folder / "surf" / f"{hemisphere}.{name}"
            cortex.write_surface(path, surface[order], np.argsort(order)[triangles])
    points, triangles = cortex.read_surface(template.inner_skull)
    cortex.write_surface(folder / "bem" / "inner_skull.surf", points * stretch, triangles)
    return np.vstack(positions), np.vstack(normals), (points * stretch, triangles)


def to_toml(sections: dict[str, JsonObject]) -> str:
    """Sections of plain values as TOML, without keys that are None and empty sections."""

    def key(name: str) -> str:
        return (
            name if name.isascii() and name.isidentifier() else json.dumps(name, ensure_ascii=False)
        )

    def value(item: object) -> str:
        if isinstance(item, dict):
            return f"{{ {', '.join(f'{key(k)} = {value(v)}' for k, v in item.items())} }}"
        if isinstance(item, list | tuple):
            return f"[{', '.join(map(value, item))}]"
        return json.dumps(item, ensure_ascii=False)

    lines = {
        name: [f"{key(k)} = {value(v)}\n" for k, v in keys.items() if v is not None]
        for name, keys in sections.items()
    }
    return "\n".join(f"[{name}]\n{''.join(keyed)}" for name, keyed in lines.items() if keyed)
