"""What `check` says that a study needs, beside what a run of it takes."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import mne
import numpy as np

from benchmarks import raw_run
from benchmarks.harness import Row
from benchmarks.runs import run
from hpcconn.commands.check import check_study
from hpcconn.config.loading import read_study
from hpcconn.simulation.study import Simulation, to_toml
from hpcconn.userfiles.textfiles import JsonObject
from tests.simulated.eeg import OLD_NAMES, standard_montage

SLOW = True
_STEP = 5e-8  # V, of a 16-bit sample
_TRIAL_SPACING, _PIECE = 2, 60  # s


@dataclass(frozen=True)
class Case:
    """A study of `kind` "raw EEG", "EEG epochs" or "raw MEG".

    A subject has a trial for every two `seconds`. `sections` are added to the study file.
    """

    kind: str
    subjects: int = 3
    seconds: int = 200
    electrodes: int = 32
    sfreq: int = 250
    conditions: int = 2
    windows: int = 1
    sections: dict[str, JsonObject] = field(default_factory=dict)

    def write(self, folder: Path) -> Path:
        names = [f"s{number:03}" for number in range(self.subjects)]
        codes = {f"c{number}": number + 1 for number in range(self.conditions)}
        starts = np.linspace(0, 0.45, self.windows).round(2).tolist()
        sections: dict[str, JsonObject] = {
            "study": {"subjects": names, "conditions": list(codes)},
            "anatomy": {"use_template": True, "spacing": "ico3", "skull_spacing": "ico3"},
            "spectra": {
                "bands": {"beta": [16, 24]},
                "windows": {f"w{at}": [start, start + 0.5] for at, start in enumerate(starts)},
            },
        }
        if self.subjects > 2:
            sections["statistics"] = {"contrasts": {"first": ["c0", "c1"]}, "pilot": True}
        for seed, name in enumerate(names):
            reading = self._write_subject(folder / name, codes, seed)
        for name, keys in (*reading.items(), *self.sections.items()):
            sections[name] = sections.get(name, {}) | keys
        (folder / "study.toml").write_text(to_toml(sections))
        return folder / "study.toml"

    def _write_subject(self, stem: Path, codes: dict[str, int], seed: int) -> dict[str, JsonObject]:
        """The sections that read it."""
        if self.kind == "raw MEG":
            raw_run.write_run(Path(f"{stem}_raw.fif"), seed, self.seconds, self.sfreq)
            cutting = {"trigger_codes": codes, "window": [-0.5, 1.2]}
            return {"input": {"raw": "{subject}_raw.fif"}, "epochs": cutting}
        onsets = np.arange(1, self.seconds - 2, _TRIAL_SPACING) * self.sfreq
        events = np.column_stack([onsets, 0 * onsets, np.resize([*codes.values()], len(onsets))])
        header = _write_eeg(stem, self, events, np.random.default_rng(seed))
        if self.kind == "raw EEG":
            source = {"raw": "{subject}.vhdr", "channels": "eeg"}
            conditions = {"conditions": {name: [f"Stimulus/{name}"] for name in codes}}
            return {"input": source, "epochs": {"window": [-0.5, 1.2]}, "study": conditions}
        raw = mne.io.read_raw_brainvision(header)
        mne.Epochs(raw, events, codes, -0.5, 1.2, None).save(f"{stem}-epo.fif")
        return {"input": {"epochs": "{subject}-epo.fif", "channels": "eeg"}}


def _write_eeg(stem: Path, case: Case, events: np.ndarray, rng: np.random.Generator) -> Path:
    """A BrainVision recording in 16 bits, of sources whose potentials fall with distance."""
    places = standard_montage().get_positions()["ch_pos"]
    aside = {*OLD_NAMES.values(), "A1", "A2", "M1", "M2"}
    usable = [name for name in places if name not in aside]
    names = [usable[at] for at in np.linspace(0, len(usable) - 1, case.electrodes).astype(int)]
    sources = rng.normal(0, 0.025, (40, 3))
    distances = np.linalg.norm(np.array([places[n] for n in names])[:, None] - sources, axis=2)
    gain = distances**-2 / np.linalg.norm(distances**-2, axis=0) * 1e-5 * np.sqrt(len(names) / 40)
    with open(stem.with_suffix(".eeg"), "wb") as file:
        for start in range(0, case.seconds, _PIECE):
            n_times = min(_PIECE, case.seconds - start) * case.sfreq
            # Bursts, which an ICA can tell apart after any filter
            loudness = rng.exponential(size=(2 * n_times // case.sfreq, len(sources))) ** 0.5
            courses = rng.normal(size=(n_times, len(sources))) * loudness.repeat(case.sfreq // 2, 0)
            volts = courses @ gain.T + rng.normal(0, 5e-7, (n_times, len(names)))
            np.round(volts / _STEP).astype("<i2").tofile(file)
    files = f"[Common Infos]\nCodepage=UTF-8\nDataFile={stem.name}.eeg\n"
    markers = (f"Mk{n}=Stimulus,c{c - 1},{at + 1},1,0\n" for n, (at, _, c) in enumerate(events, 1))
    stem.with_suffix(".vmrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{files}[Marker Infos]\n"
        + "".join(markers)
    )
    stem.with_suffix(".vhdr").write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{files}MarkerFile={stem.name}.vmrk\n"
        f"DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels={len(names)}\n"
        f"SamplingInterval={1e6 / case.sfreq}\n[Binary Infos]\nBinaryFormat=INT_16\n"
        "[Channel Infos]\n" + "".join(f"Ch{n}={c},,0.05,µV\n" for n, c in enumerate(names, 1)),
        encoding="utf-8",
    )
    return stem.with_suffix(".vhdr")


def _cases() -> Iterator[tuple[str, Case | Simulation]]:
    for kind in ("raw EEG", "EEG epochs"):
        yield f"{kind}, usual", (usual := Case(kind))
        for axis in ("seconds", "electrodes", "subjects", "conditions", "windows"):
            larger = replace(usual, **{axis: 10 * getattr(usual, axis)})
            yield f"{kind}, 10 times the {axis}", larger
    yield "an hour of 64 electrodes at 500 Hz", Case("raw EEG", 1, 3600, 64, 500)
    yield "half an hour of 256 electrodes at 200 Hz", Case("raw EEG", 1, 1800, 256, 200)
    tapers: JsonObject = {"method": "multitaper", "bandwidth": 12, "bands": {"wide": [4, 80]}}
    yield "many tapers", Case("EEG epochs", 1, 2000, sections={"spectra": tapers})
    yield "raw MEG, 200 s at 1,000 Hz", Case("raw MEG", 1, sfreq=1000)
    yield "MEG epochs, 6 subjects at ico4", Simulation(6)


class Estimate(Row):
    """`ours` is the estimate, and `peer` what was measured. `at_least` bounds their ratio too."""

    def markdown(self) -> str:
        assert self.peer and self.at_most
        ratio, least = self.ours / self.peer, self.at_least or 0
        verdict = "met" if least <= ratio <= self.at_most else "MISSED"
        return (
            f"| {self.work} | {self.ours / 1e6:,.0f} MB | Measured: {self.peer / 1e6:,.0f} MB "
            f"| {ratio:.2f} | {least:g} to {self.at_most:g}: {verdict} |"
        )


def bytes_on_disk(folder: Path) -> int:
    """As `du` counts them."""
    return sum(512 * path.lstat().st_blocks for path in folder.rglob("*"))


def rows() -> Iterator[Row]:
    for title, case in _cases():
        with tempfile.TemporaryDirectory() as name:
            study = case.write(Path(name))
            needs, done = check_study(*read_study(study)), run(study, 1)
            for what, estimate, peak in (
                ("a worker", needs.memory.worker, done.worker_bytes),
                ("the coordinator", needs.memory.coordinator, done.coordinator_bytes),
            ):
                yield Estimate(f"{title}: {what}", estimate, peak, at_least=1, at_most=2)
            stored = bytes_on_disk(done.results.path)
            yield Estimate(f"{title}: disk", needs.disk, stored, at_most=2)
