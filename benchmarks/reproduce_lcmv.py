"""Go from the LCMV of `compare-methods` to that of Hincapié's thesis, a factor at a time.

    python -m benchmarks.reproduce_lcmv [--pairs 45] [--picture maps.png]

Prints Markdown: ROC areas for coherence, and how far the maps are from MNE-Python's and SciPy's.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import signal
from threadpoolctl import threadpool_limits

from hpcconn.analyses.compare_methods.detection import roc_area
from hpcconn.analyses.compare_methods.experiment import Experiment
from hpcconn.analyses.compare_methods.mixtures import Moments, dics_maps, lcmv_maps
from hpcconn.analyses.compare_methods.oscillators import Generator
from hpcconn.analyses.compare_methods.settings import Oscillators, Protocol
from hpcconn.anatomy.forward import leadfields
from hpcconn.anatomy.templates import cortex
from hpcconn.commands.compare_methods import model_template, orient_head, template_helmet
from hpcconn.methods.inverse.orientations import sphere_centre

THESIS_SOURCES = 15_028
# An area is a mean over the inactive sources, so a random sample of them gives it without bias.
INACTIVE = 600
PROTOCOL, OSCILLATORS = Protocol(), Oscillators()
Band = tuple[float, float]
# Welch's bins from 11 to 13 Hz, whose coherences the thesis's published generator averages
BINS = tuple(
    (frequency - 0.1, frequency + 0.1)
    for frequency in np.fft.rfftfreq(OSCILLATORS.segment, 1 / OSCILLATORS.sfreq)
    if 11 < frequency < 13
)


@dataclass(frozen=True)
class Setup:
    """fitted_to: "broadband", "band" or "dics". lag: in cycles, or as drawn. step: of the ROC."""

    head: str
    fitted_to: str = "broadband"
    reg: float = 0.0
    bands: tuple[Band, ...] = (OSCILLATORS.band,)
    step: float | None = None
    lag: float | None = None
    patches: bool = False


THESIS = Setup("fine")
PATCHES = replace(THESIS, patches=True)
# Each row's label, its set-up, and the row from which that differs in one factor
ROWS = {
    1: ("`compare-methods`", Setup("neuromag"), None),
    2: ("CTF helmet", Setup("ctf"), 1),
    3: ("Spherical head", Setup("sphere"), 2),
    4: ("15,028 sources: the thesis as written", THESIS, 3),
    5: ("Loading of 0.05", replace(THESIS, reg=0.05), 4),
    6: ("ROC thresholds in steps of 0.01", replace(THESIS, step=0.01), 4),
    7: ("Coherence averaged over bins, 11 to 13 Hz", replace(THESIS, bands=BINS), 4),
    8: ("All coupling at zero lag", replace(THESIS, lag=0.0), 4),
    9: ("All coupling at a quarter cycle", replace(THESIS, lag=0.25), 4),
    10: ("Covariance of 9 to 14 Hz", replace(THESIS, fitted_to="band"), 4),
    11: ("DICS, loading of 0.05", replace(THESIS, fitted_to="dics", reg=0.05), 10),
    12: ("Coherent patches, as row 4", PATCHES, None),
    13: ("Covariance of 9 to 14 Hz", replace(PATCHES, fitted_to="band"), 12),
    14: ("DICS, loading of 0.05", replace(PATCHES, fitted_to="dics", reg=0.05), 13),
}


def ctf_helmet() -> Any:
    """MNE's canonical CTF 275, which has 274 axial gradiometers."""
    helmet = mne.channels.read_meg_canonical_info("ctf275")
    helmet["dev_head_t"] = template_helmet()["dev_head_t"]
    return helmet


def sphere_model(positions: np.ndarray, normals: np.ndarray, centre: np.ndarray) -> Any:
    """MNE's forward model of fixed dipoles (source, 3), in head coordinates, under CTF."""
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": normals})
    sphere = mne.make_sphere_model(centre, None)
    model = mne.make_forward_solution(ctf_helmet(), None, space, sphere, eeg=False)
    return mne.convert_forward_solution(model, force_fixed=True)


def make_heads() -> dict[str, dict[str, Any]]:
    """Heads as `Experiment` takes them. All start with the same sources, those of ico4."""
    files, trans = cortex.head_files(None), leadfields.read_trans(cortex.built_in_file("trans"))
    grid = cortex.template_grid(cortex.template_surfaces(None), "ico4")
    neuromag = model_template(grid, files)
    heads = {
        "neuromag": orient_head(grid, neuromag, None, None),
        "ctf": orient_head(grid, model_template(grid, files, ctf_helmet()), None, None),
    }
    coarse = len(neuromag["position"])
    # fsaverage numbers its vertices from coarse to fine, and ico5 has 10,242 a hemisphere.
    finer = [(side, v) for side in (0, 1) for v in range(grid["vertex"].max() + 1, 10_242)]
    hemi, vertex = np.random.default_rng(0).permutation(finer)[: THESIS_SOURCES - coarse].T
    points, normals = cortex.source_geometry(hemi, vertex, files.white)
    points = np.vstack([neuromag["position"], mne.transforms.apply_trans(trans, points)])
    normals = np.vstack([neuromag["normal"], mne.transforms.apply_trans(trans, normals, False)])
    fields = sphere_model(points, normals, sphere_centre(points))["sol"]["data"].T.astype(float)
    heads["ctf"]["n_channels"] = fields.shape[1]  # orient_head counts the template's helmet
    heads["sphere"] = heads["ctf"] | {"leadfield": fields[:coarse]}
    heads["fine"] = heads["ctf"] | {"leadfield": fields, "position": points, "normal": normals}
    return heads


class Recording:
    """Signals (2, time) in white noise (channel, time), of which a helmet takes its first rows."""

    def __init__(self, noise: np.ndarray, oscillators: Oscillators = OSCILLATORS) -> None:
        self.noise, self.oscillators = noise, oscillators
        self._noise_in = cache(self._noise_moment)
        self._moments: dict[Any, Moments] = {}

    def within(self, band: Band | None, signals: np.ndarray) -> np.ndarray:
        """Welch's coefficients in the band, or without one the samples."""
        if band is None:
            return signals
        settings = self.oscillators.model_copy(update={"band": band})
        return Generator(settings, np.random.default_rng(0)).coefficients(signals)

    def _noise_moment(self, band: Band | None) -> tuple[np.ndarray, np.ndarray]:
        noise = self.within(band, self.noise)
        return noise, noise @ noise.conj().T

    def moments(self, signals: np.ndarray, band: Band | None, count: int) -> Moments:
        """For `count` channels."""
        if (key := (signals.tobytes(), band)) not in self._moments:
            self._moments[key] = Moments.of(self.within(band, signals), *self._noise_in(band))
        whole = self._moments[key]
        return Moments(whole.sources, whole.cross[:, :count], whole.noise[:count, :count])

    def at_lag(self, signals: np.ndarray, lag: float) -> np.ndarray:
        """The second signal turned, so that the pair's mean lag is `lag` cycles."""
        first, second = self.within(self.oscillators.band, signals)
        turn = np.angle(np.vdot(second, first)) - 2 * np.pi * lag
        return np.array([signals[0], (signal.hilbert(signals[1]) * np.exp(1j * turn)).real])

    def maps(
        self, setup: Setup, fields: np.ndarray, gain: np.ndarray, signals: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Coherence with the first of `fields` (source, channel), at each noise level."""
        if setup.lag is not None:
            signals = self.at_lag(signals, setup.lag)
        broadband, *in_bands = (self.moments(signals, b, len(gain)) for b in (None, *setup.bands))
        ratio = np.sqrt(np.sum(gain @ broadband.sources * gain) / np.trace(broadband.noise))
        for snr in PROTOCOL.snr:
            level, each = ratio * 10 ** (-snr / 20), []
            for csd in (moments.at_sensors(gain, level) for moments in in_bands):
                if setup.fitted_to == "dics":
                    each += dics_maps(fields, csd, 0, [setup.reg])
                else:
                    is_band = setup.fitted_to == "band"
                    covariance = csd.real if is_band else broadband.at_sensors(gain, level)
                    each += lcmv_maps(fields, covariance, csd, 0, [setup.reg])
            yield np.mean([coherence for _, coherence in each], axis=0)


def score(heads: dict[str, Any], experiment: Experiment, pair: int) -> Iterator[dict[str, float]]:
    """A record for each row and noise level. The pairs take turns at the coherences and areas."""
    recording, rng = Recording(experiment.noise(pair)), experiment.generator(pair, 3).rng
    drawn = {(s.area, s.coherence): s for s in experiment.sources(pair, partly=False)}
    shuffled = rng.permutation(THESIS_SOURCES)
    coherence, patch_area = PROTOCOL.coherence[pair % 3], PROTOCOL.area[1 + pair // 3 % 3]
    for row, (_, setup, _) in ROWS.items():
        sources = drawn[patch_area if setup.patches else 0, coherence]
        fields, (first, second) = heads[setup.head]["leadfield"], sources.patches
        others = shuffled[(shuffled < len(fields)) & ~np.isin(shuffled, [*first, *second])]
        gain = np.column_stack([fields[patch].sum(axis=0) for patch in sources.patches])
        scanned = fields[[first[0], *second, *others[:INACTIVE]]]
        maps = recording.maps(setup, scanned, gain, sources.signals)
        for snr, values in zip(PROTOCOL.snr, maps, strict=True):
            values = values if setup.step is None else values // setup.step * setup.step
            partner, inactive = np.split(values[1:], [len(second)])
            yield {
                "row": row,
                "pair": pair,
                "snr": snr,
                "area": roc_area(partner, inactive),
                "partner": partner.mean(),
                "elsewhere": np.median(inactive),
            }


def distance_from_peers(model: Any, recording: Recording, signals: np.ndarray) -> np.ndarray:
    """The largest difference (noise level, 2) in coherence, pooled and by bin, from MNE and SciPy.

    The first two sources of `model` carry the `signals`. The peers get the sensors' time series.
    """
    settings, fields = recording.oscillators, model["sol"]["data"].T.astype(float)
    gain, helmet, differences = fields[:2].T, ctf_helmet(), []
    setups = (THESIS, replace(THESIS, bands=BINS))
    ours = zip(*(recording.maps(setup, fields, gain, signals) for setup in setups), strict=True)
    welch = {"fs": settings.sfreq, "window": np.hanning(settings.segment)}
    for snr, (pooled, by_bin) in zip(PROTOCOL.snr, ours, strict=True):
        clean = gain @ signals
        level = np.linalg.norm(clean) / np.linalg.norm(recording.noise) / 10 ** (snr / 20)
        epochs = mne.EpochsArray((clean + level * recording.noise)[None], helmet)
        filters = mne.beamformer.make_lcmv(helmet, model, mne.compute_covariance(epochs), reg=0)
        series = mne.beamformer.apply_lcmv(epochs.average(), filters).data
        frequencies, coherence = signal.coherence(series[0], series, **welch)
        band = (frequencies >= settings.band[0]) & (frequencies <= settings.band[1])
        cross = signal.csd(series[0], series, **welch)[1][:, band].sum(axis=1)
        power = signal.welch(series, **welch)[1][:, band].sum(axis=1)
        theirs = [
            np.abs(cross) ** 2 / (power * power[0]),
            coherence[:, (frequencies > 11) & (frequencies < 13)].mean(axis=1),
        ]
        differences.append(np.abs(np.array([pooled, by_bin]) - theirs).max(axis=1))
    return np.array(differences)


def print_tables(scores: pd.DataFrame) -> None:
    def with_error(by_pair: pd.Series, sign: str = "") -> str:
        return f"{by_pair.mean():{sign}.3f} ± {by_pair.sem():.3f}"

    def line(*cells: object) -> None:
        print("|", " | ".join(map(str, cells)), "|")

    levels = [f"{snr:g} dB" for snr in PROTOCOL.snr]
    by_level = scores.pivot_table("area", "pair", ["row", "snr"])
    overall = scores.pivot_table("area", "pair", "row")
    line("Row", "Set-up", *levels, "Mean", "Change")
    line(*["---"] * (len(levels) + 4))
    for row, (label, _, before) in ROWS.items():
        change = (
            f"{with_error(overall[row] - overall[before], '+')} from {before}" if before else ""
        )
        areas = [with_error(by_level[row, snr]) for snr in PROTOCOL.snr]
        line(row, label, *areas, with_error(overall[row]), change)
    print()
    line("Row", "Coherence with the seed", *levels)
    line(*["---"] * (len(levels) + 2))
    for row in (4, 8, 9, 10):
        for place in ("partner", "elsewhere"):
            values = scores[scores["row"] == row].pivot_table(place, "pair", "snr")
            line(row, place, *(with_error(values[snr]) for snr in PROTOCOL.snr))


def draw_maps(
    head: dict[str, Any], recording: Recording, places: np.ndarray, signals: np.ndarray, path: Path
) -> None:
    from matplotlib.figure import Figure

    order = np.r_[places, np.setdiff1d(np.arange(len(head["position"])), places)]
    fields, (x, y, _) = head["leadfield"][order], head["position"][order].T
    figure = Figure((11, 8), layout="constrained")
    for panels, fitted_to in zip(figure.subplots(2, 3), ("broadband", "band"), strict=True):
        maps = recording.maps(replace(THESIS, fitted_to=fitted_to), fields, fields[:2].T, signals)
        for axes, snr, values in zip(panels, PROTOCOL.snr, maps, strict=True):
            dots = axes.scatter(x, y, 4, values, norm="log", vmin=1e-3, vmax=1)
            for source, marker in enumerate("so"):
                axes.plot(x[source], y[source], marker, c="red", mfc="none", ms=12)
            title = f"{fitted_to}, {snr:g} dB: area {roc_area(values[1:2], values[2:]):.2f}"
            axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.colorbar(dots, ax=figure.axes, label="Coherence with the seed (square); partner (ring)")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=45, help="Pairs of places.")
    parser.add_argument("--picture", type=Path, help="Draw the first pair's maps in this file.")
    arguments = parser.parse_args()
    mne.set_log_level("ERROR")
    heads = make_heads()
    experiment, fine = Experiment(heads["ctf"], PROTOCOL, OSCILLATORS), heads["fine"]

    places, recording = experiment.places(0), Recording(experiment.noise(0))
    signals = next(s.signals for s in experiment.sources(0, False) if s.coherence == 0.4)
    if arguments.picture:
        draw_maps(fine, recording, places, signals, arguments.picture)
    some = np.r_[places, np.arange(0, THESIS_SOURCES, 150)]
    model = sphere_model(
        fine["position"][some], fine["normal"][some], sphere_centre(fine["position"])
    )
    largest = distance_from_peers(model, recording, signals).max()
    print(f"At {len(some)} sources, coherence is within {largest:.1e} of MNE's and SciPy's.\n")

    records = (one for pair in range(arguments.pairs) for one in score(heads, experiment, pair))
    print_tables(pd.DataFrame(records))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
