"""The outputs of earlier releases that are now known to be wrong. CHANGELOG.md explains each."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hpcconn import outputs as out
from hpcconn.config.partial_coherence import PartialCoherenceSettings
from hpcconn.config.study import Study
from hpcconn.outputs.output import Output
from hpcconn.store.journal import Journal

_TESTS = (out.BUNDLES, out.EFFECTS, out.PARCEL_TEST, out.COUPLING_TEST, out.SEED_TEST)
_PAIRS = (out.CONNECTIVITY, out.SUMMARY, out.PARCEL_SOURCES, out.PARCEL_COUPLING, out.SEED_MAPS)
_FITS = (out.PARTIAL_COHERENCE, out.SHUFFLED, out.PARTIAL_COHERENCE_TEST)
_ALL = (*_PAIRS, *_TESTS, *_FITS, out.POWER, out.POWER_TEST, out.BAND_POWER, out.NETWORKS)
_BY_PARCEL = (out.ATLAS, out.SUMMARY, out.PARCEL_COUPLING, out.PARCEL_TEST, out.COUPLING_TEST)
_MISREAD_FORMATS = {".set": "EEGLAB", ".vhdr": "BrainVision", ".bdf": "BDF", ".ds": "CTF"}
_UNKNOWN = "Whether it did here cannot be told from the results"


class OutdatedResults(UserWarning):
    """What was read was computed by a method that has since been corrected."""


class Correction(NamedTuple):
    outputs: tuple[Output, ...]
    message: str


def _faults_of_1_0(journal: Journal, study: Study) -> Iterator[tuple[tuple[Output, ...], str]]:
    def stored(output: Output, item: str) -> dict[tuple[Any, ...], Any]:
        found = ((n[1:], r) for n, r in journal.current.items() if n[0] == output.stage)
        return {labels: journal.open(record)[item] for labels, record in found}

    def differs_between_subjects(output: Output, item: str) -> bool:
        models = journal.study["axes"]["contrasts"].values()
        compared = {name for model in models if model["predictor"] for name in model["subjects"]}
        found = stored(output, item) if compared else {}
        counts = {(labels[1:], str(n)) for labels, n in found.items() if labels[0] in compared}
        return len(counts) > len({labels for labels, _ in counts})

    def has_reduced_rank() -> bool:
        channels = stored(out.SENSORS, "channels")
        return any(rank < len(channels[s]) for s, rank in stored(out.SENSORS, "rank").items())

    if study.spectra and (study.power_inverse != "mne" or study.spectra.baseline):
        yield (
            (out.POWER, out.POWER_TEST, out.EFFECTS),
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
    if equalized and differs_between_subjects(out.SPECTRA, "n_trials"):
        yield (*_TESTS, out.POWER_TEST), unequal
    too_heavy = "in which {}.reg loaded data of reduced rank too heavily"
    if study.networks and study.networks.inverse != "mne" and has_reduced_rank():
        yield (out.BAND_POWER, out.NETWORKS, out.NETWORK_WINDOWS), too_heavy.format("networks")
    if (fitted := study.partial_coherence) is None:
        return
    if fitted.equalize_trials and differs_between_subjects(out.PARTIAL_COHERENCE, "samples"):
        yield (out.PARTIAL_COHERENCE_TEST,), unequal
    if fitted.inverse != "mne" and has_reduced_rank():
        yield _FITS, too_heavy.format("partial_coherence")
    default = PartialCoherenceSettings.model_fields["penalties"].default
    chosen = stored(out.PARTIAL_COHERENCE, "penalty_on").values()
    if fitted.penalties == default and default[0] in chosen:
        yield _FITS, "whose search for a penalty stopped at its smallest, and so missed edges"


def _faults_until_1_1(journal: Journal, study: Study) -> Iterator[tuple[tuple[Output, ...], str]]:
    suffixes = {Path(file).suffix.lower() for file in journal.inputs}
    if formats := [name for suffix, name in _MISREAD_FORMATS.items() if suffix in suffixes]:
        files = " and ".join(formats)
        yield _ALL, f"which could misread the cuts, marks and events of {files} files. {_UNKNOWN}"
    if any(p.input.has_eeg and (p.input.montage or p.input.bids_root) for p in study.parts):
        yield _ALL, f"which could misplace the electrodes by centimetres. {_UNKNOWN}"
    if study.parcels.atlas not in (None, "aparc"):
        yield _BY_PARCEL + _FITS, f"which could misname the parcels of an atlas. {_UNKNOWN}"


def corrections(journal: Journal, study: Study) -> list[Correction]:
    """A run reuses only what its own methods would give, so the latest run's version decides."""
    release = ".".join(journal.runs[-1]["versions"]["hpcconn"].split(".")[:2])
    faults = list(_faults_of_1_0(journal, study)) if release == "1.0" else []
    faults += _faults_until_1_1(journal, study) if release in ("1.0", "1.1") else ()
    advice = "Run the study again: only what the correction touches is recomputed."
    return [
        Correction(outputs, f"These results are from hpcconn {release}, {fault}. {advice}")
        for outputs, fault in faults
    ]
