"""The outputs of earlier releases that are now known to be wrong. CHANGELOG.md explains each."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcconn.config.study import Study
from hpcconn.methods.spectra.estimators import WIDEST_STEP, even_step
from hpcconn.store.journal import Journal, Name

# Stages, under the names that those releases stored
_TESTS = ("bundles", "effects", "parcel-test", "coupling-test", "seed-test")
_PAIRS = ("connectivity", "summary", "parcel-sources", "coupling", "seed-maps")
_FITS = ("partial-coherence", "shuffled", "partial-coherence-test")
_INPUTS = ("epochs", "forward")
_ALL = (*_INPUTS, *_PAIRS, *_TESTS, *_FITS, "power", "power-test", "band-power", "networks")
_BY_PARCEL = ("atlas", "summary", "coupling", "parcel-test", "coupling-test")
_PENALTIES_OF_1_0 = [0.01, 0.025, 0.05, 0.075, 0.1, 0.125, 0.15, 0.175, 0.2, 0.3, 0.4, 0.5, 0.6]
_MISREAD_FORMATS = {".set": "EEGLAB", ".vhdr": "BrainVision", ".bdf": "BDF", ".ds": "CTF"}
_UNKNOWN = "Whether it did here cannot be told from the results"


class OutdatedResults(UserWarning):
    """What was read was computed by a method that has since been corrected."""


class Correction(NamedTuple):
    """With a `metric`, it is about that one's outputs alone."""

    stages: tuple[str, ...]
    message: str
    metric: str = ""


def _faults_of_1_0(journal: Journal, study: Study) -> Iterator[tuple[tuple[str, ...], str]]:
    def stored(stage: str, item: str) -> dict[Name, Any]:
        found = ((n[1:], r) for n, r in journal.current.items() if n[0] == stage)
        return {labels: journal.open(record)[item] for labels, record in found}

    def differs_between_subjects(stage: str, item: str) -> bool:
        models = journal.study["axes"]["contrasts"].values()
        compared = {name for model in models if model["predictor"] for name in model["subjects"]}
        found = stored(stage, item) if compared else {}
        counts = {(labels[1:], str(n)) for labels, n in found.items() if labels[0] in compared}
        return len(counts) > len({labels for labels, _ in counts})

    def has_reduced_rank() -> bool:
        channels = stored("sensors", "channels")
        return any(rank < len(channels[s]) for s, rank in stored("sensors", "rank").items())

    if study.spectra and (study.power_inverse != "mne" or study.spectra.baseline):
        yield (
            ("power", "power-test", "effects"),
            "whose power maps could miss their sources, and were biased by trial counts and "
            "against the baseline. The bundles' power columns come from those maps",
        )
    source = study.input
    has_noise_file = source.noise_cov not in (None, "baseline")
    if source.bids_root or source.events or has_noise_file or study.anatomy.forward:
        yield (
            _ALL,
            "which could misread BIDS sidecars, events tables, noise recordings and ready-made "
            f"forward models. {_UNKNOWN}",
        )
    if study.connectivity.common_filter and study.connectivity.inverse != "mne":
        yield _PAIRS + _TESTS, "in which common_filter could give a change the wrong sign"
    unequal = "which compared subjects with unequal trial counts. That alone gives false findings"
    equalized = study.spectra and study.spectra.equalize_trials
    if equalized and differs_between_subjects("spectra", "n_trials"):
        yield (*_TESTS, "power-test"), unequal
    too_heavy = "in which {}.reg loaded data of reduced rank too heavily"
    networks, fitted = map(journal.study["settings"].get, ("networks", "partial_coherence"))
    if networks and networks["inverse"] != "mne" and has_reduced_rank():
        yield ("band-power", "networks", "network-windows"), too_heavy.format("networks")
    if fitted is None:
        return
    if fitted["equalize_trials"] and differs_between_subjects("partial-coherence", "samples"):
        yield ("partial-coherence-test",), unequal
    if fitted["inverse"] != "mne" and has_reduced_rank():
        yield _FITS, too_heavy.format("partial_coherence")
    chosen = stored("partial-coherence", "penalty_on").values()
    if fitted["penalties"] == _PENALTIES_OF_1_0 and _PENALTIES_OF_1_0[0] in chosen:
        yield _FITS, "whose search for a penalty stopped at its smallest, and so missed edges"


def _faults_until_1_1(journal: Journal, study: Study) -> Iterator[tuple[tuple[str, ...], str]]:
    suffixes = {Path(file).suffix.lower() for file in journal.inputs}
    if formats := [name for suffix, name in _MISREAD_FORMATS.items() if suffix in suffixes]:
        files = " and ".join(formats)
        yield _ALL, f"which could misread the cuts, marks and events of {files} files. {_UNKNOWN}"
    if any(p.input.has_eeg and (p.input.montage or p.input.bids_root) for p in study.parts):
        yield _ALL, f"which could misplace the electrodes by centimetres. {_UNKNOWN}"
    if study.parcels.atlas not in (None, "aparc"):
        yield _BY_PARCEL + _FITS, f"which could misname the parcels of an atlas. {_UNKNOWN}"
    if any(asked.any_of and asked.transform for asked in study.contrasts.values()):
        yield ("bundles", "effects"), "whose bundles ignored transform = true in a test with any_of"


def _faults_of_spectra(journal: Journal, study: Study) -> Iterator[tuple[tuple[str, ...], str]]:
    """Until release 1.1."""
    if not (settings := study.spectra) or study.input.csd:
        return
    stages = (*_PAIRS, *_TESTS, "power", "power-test")
    if settings.method == "morlet" and settings.frequency_step == WIDEST_STEP:
        steps = {name: even_step(band, settings.n_cycles) for name, band in study.bands.items()}
        if uneven := [name for name, step in steps.items() if step != WIDEST_STEP]:
            yield (
                stages,
                f"whose default wavelets weighed the frequencies of {', '.join(uneven)} unevenly. "
                "A study file that states spectra.frequency_step keeps them",
            )
    if not any(model["predictor"] for model in journal.study["axes"]["contrasts"].values()):
        return
    found = [facts.get("TrialFacts", facts) for facts in journal.inspected.values()]
    found = [facts for facts in found if "n_times" in facts]
    is_whole = None in study.windows.values()
    timings = {(facts["sfreq"], is_whole and facts["n_times"]) for facts in found}
    if settings.method != "morlet" and len(timings) > 1:
        yield (
            stages,
            "which compared subjects at different frequencies, as their rates or lengths gave",
        )
    passbands = [facts["passband"] for facts in found if "passband" in facts]
    for name, band in study.bands.items():
        if len({tuple(np.clip(passband, *band).round(1)) for passband in passbands}) > 1:
            yield stages, f"which compared subjects who were filtered differently within {name}"


def corrections(journal: Journal, study: Study) -> list[Correction]:
    """A run recomputes whatever its release corrected, so the latest run's version decides."""
    release = ".".join(journal.runs[-1]["versions"]["hpcconn"].split(".")[:2])
    if release not in ("1.0", "1.1"):
        return []
    faults = list(_faults_of_1_0(journal, study)) if release == "1.0" else []
    faults += [*_faults_until_1_1(journal, study), *_faults_of_spectra(journal, study)]

    def worded(fault: str) -> str:
        advice = "Run the study again: only what the correction touches is recomputed."
        return f"These results are from hpcconn {release}, {fault}. {advice}"

    found = [Correction(stages, worded(fault)) for stages, fault in faults]
    if "psi" in study.connectivity.metrics and study.contrasts:
        fault = "whose bundles of psi showed a flow that is lost as a flow the other way"
        found.append(Correction(("bundles",), worded(fault), "psi"))
    return found
