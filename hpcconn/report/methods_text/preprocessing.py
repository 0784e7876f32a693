"""The methods text on the steps from continuous recordings to trials, in the order they ran."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.conditions import with_where
from hpcconn.config.preprocessing import IcaSettings, PreprocessingSettings, RejectSettings
from hpcconn.recordings.cleaning.electrode_limits import MOST_REPAIRED_TRIALS
from hpcconn.recordings.cleaning.epochs import cuts_blocks
from hpcconn.recordings.trials import ALSO
from hpcconn.report.methods_text.main_methods import span_words
from hpcconn.report.methods_text.references import Citations
from hpcconn.report.methods_text.sensors import Header, by_recording
from hpcconn.report.page import count
from hpcconn.report.words import among, extent, listed, variants
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults

_ARTIFACTS = {
    "heart": "phase locking to the heartbeats (cross-trial phase statistics)",
    "eye": "correlation with an eye channel",
}


def methods(results: SharedResults, headers: list[Header], cite: Citations) -> Iterator[str]:
    """`headers` has each recording's after these steps."""
    settings = reader(results).study.preprocessing
    if "bad_channels" in settings.steps:
        if (source := reader(results).study.input).channels != "eeg":
            yield "Bad channels were sought by regression on their neighbours."
        if source.has_eeg:
            yield (
                "Flat electrodes, and those that differed most from their neighbours, were left "
                "out."
            )
        if source.has_eeg and settings.bad_channels.bridges:
            yield (
                "Bridged electrodes were counted as one, by projecting their difference out of the "
                "data and the lead fields."
            )
    yield from _maxwell(results, headers)
    yield from _filters(results, headers)
    if "ica" in settings.steps:
        yield from _ica(results, cite)
    yield from _trials(results)
    yield from _rejection(results, headers)
    if settings.overrides:
        yield "A table of the authors' own decisions took precedence over the automatic ones."
    yield f"On average, {results.quality()['kept_fraction'].mean():.0%} of the trials were kept."


def _maxwell(results: SharedResults, headers: list[Header]) -> Iterator[str]:
    runs, aligned = [], []
    for subject in reader(results).recordings:
        is_filtered = reader(results).read(out.ALIGNMENT, subject)["maxwell"]
        of_subject = reader(results).read_all(out.CONTINUOUS, subject) if is_filtered else []
        aligned.append(len(of_subject) > 1)
        runs += of_subject
    for method, some in variants([header.own_sss for header in headers]):
        yield f"Runs were Maxwell filtered{some} with {method}."
    if any(run["bad_channels"] for run in runs):
        yield "This rebuilt their bad channels."
    if any(aligned):
        yield f"A subject's runs were aligned to their mean head position{among(aligned)}."
    tracked = sum(run["movement"] is not None for run in runs)
    if tracked and reader(results).study.preprocessing.maxwell.movement:
        some = "" if tracked == len(runs) else f" in {tracked} of these {len(runs)} runs"
        yield f"Head movement was compensated{some}."


def _notches(settings: PreprocessingSettings, header: Header) -> str | None:
    if "resample" in settings.steps:
        # The rate at which they ran is not stored, and it decided which of them did.
        named = [f"{line:g}" for line in settings.notch]
        lines = f"{listed(named)} Hz" if named else f"{header.line_freq:g} Hz and its harmonics"
        return f"{lines} (where below the recording's Nyquist frequency)"
    removed = header.notches
    return f"{listed(f'{line:g}' for line in removed)} Hz" if removed else None


def _filters(results: SharedResults, headers: list[Header]) -> Iterator[str]:
    settings = reader(results).study.preprocessing
    if "notch" in settings.steps:
        for lines, some in variants([_notches(settings, header) for header in headers]):
            yield f"Notch filters removed {lines}{some}."
    if "filter" in settings.steps:
        low, high = settings.band
        band = f"filtered from {low:g} to" if low else "low-pass filtered at"
        yield f"The data were {band} {high:g} Hz, with a zero-phase FIR filter."
    regressed = [
        alignment["regression"] and header.has_references
        for alignment, header in zip(by_recording(results, out.ALIGNMENT), headers, strict=True)
    ]
    if any(regressed):
        yield f"The reference sensors' signals were regressed out{among(regressed)}."
    if "resample" in settings.steps:
        yield f"Recordings at any other rate were resampled to {settings.sfreq:g} Hz."


def _ica(results: SharedResults, cite: Citations) -> Iterator[str]:
    settings = reader(results).study.preprocessing.ica
    fits = by_recording(results, out.ICA)
    if not any(fits):
        return
    yield (
        f"FastICA {cite('Hyvärinen, 1999')} was fitted{among([bool(fit) for fit in fits])} with "
        f"{extent(len(fit['heart']) for fit in fits if fit)} components."
    )
    causes = [cause for each in by_recording(results, out.CLEANING) for _, cause in each["removed"]]
    for kind, score in _ARTIFACTS.items():
        most = getattr(settings, f"max_{kind}")
        sought = [bool(most and fit and np.isfinite(fit[kind]).any()) for fit in fits]
        if any(sought):
            if kind == "eye" and reader(results).study.input.has_eeg:
                score += " (failing that, for spiky components, with the forehead's electrodes)"
            mean = causes.count(kind) / sum(sought)
            yield (
                f"{kind.capitalize()} components were sought{among(sought)} by a {score} above "
                f"{getattr(settings, f'{kind}_threshold'):g}, and at most {most} a subject removed "
                f"({mean:.1f} on average)."
            )
    if reader(results).study.input.has_eeg:
        yield from _by_looks(settings, causes.count("muscle") / len(fits))
    if chosen := causes.count("override"):
        yield f"The authors chose {count(chosen, 'component')} in all for removal."
    if not causes:
        yield "No component was removed."


def _by_looks(settings: IcaSettings, n_muscles: float) -> Iterator[str]:
    if settings.max_eye and settings.eye_field_threshold < 1:
        yield (
            "Slow components also counted as eye components if a dipole in each eye explained over "
            f"{settings.eye_field_threshold:.0%} of their map."
        )
    if settings.max_muscle:
        yield (
            "Components were removed as muscle if their map was focal and off the crown, and their "
            f"power throughout 20 to 38 Hz was over {settings.muscle_threshold:g} times that at 5 "
            f"to 15 Hz ({n_muscles:.1f} on average)."
        )


def _trials(results: SharedResults) -> Iterator[str]:
    study = reader(results).study
    settings = study.epochs
    if settings.length:
        overlap = f", overlapping by {settings.overlap:g} s" if settings.overlap else ""
        conditions = study.study.conditions.values()
        wanted = sorted({name for condition in conditions for name in condition.events or ()})
        whole = "The recordings"
        if with_where(study.conditions):
            whole = "The blocks of the events tables"
        elif cuts_blocks(settings, wanted):
            whole = f"The blocks marked as {listed(wanted)}"
        yield f"{whole} were cut into trials of {settings.length:g} s{overlap}."
        return
    yield f"Trials ran from {span_words(settings.window, 's')} around each event."
    if any(ALSO in name for names in reader(results).trial_facts("events") for name in names):
        yield "Events at one onset gave one trial, which counted in each of their conditions."
    triggered = [
        source.startswith("trigger") for source in reader(results).trial_facts("events_from")
    ]
    if settings.trigger_delay and any(triggered):
        where = "" if all(triggered) else ", where they came from a trigger channel,"
        yield (
            f"Events{where} were shifted by {1000 * settings.trigger_delay:g} ms for the delay "
            "from trigger to stimulus."
        )


def _rejection(results: SharedResults, headers: list[Header]) -> Iterator[str]:
    settings = reader(results).study.preprocessing
    tables = map(results.decisions, results.subjects)  # one at a time: every trial has a row
    causes = {cause for table in tables for cause in table["cause"][table["type"] == "segment"]}
    if "flat" in causes:
        yield "Trials that overlapped a flat stretch were dropped."
    if causes - {"detected", "flat"}:
        yield "Trials that overlapped a segment marked as bad were dropped."
    if "bad_segments" in settings.steps:
        yield (
            "Trials were dropped if they overlapped a second in which most sensors had over "
            f"{settings.max_segment_ratio:g} times their median amplitude."
        )
    if "reject" not in settings.steps:
        return
    reject, limits = settings.reject, []
    # Every good sensor is judged, also those of a kind that the analysis goes on without.
    kinds = {kind for header in headers for kind in header.good_kinds}
    for kind in sorted(kinds, reverse=True):
        if kind == "planar gradiometers":
            limits.append(f"{1e13 * reject.grad:,.0f} fT/cm on the {kind}")
        elif kind == "electrodes":
            limits.append(f"{1e6 * reject.eeg:,.0f} µV on the {kind}")
        else:
            limits.append(f"{1e15 * reject.mag:,.0f} fT on the {kind}")
    if "repaired_fraction" in (quality := results.quality()):
        yield from _subject_limits(reject, quality["repaired_fraction"].mean())
        if with_where(reader(results).study.conditions):
            yield "For these limits, a condition had all trials of its events."
    times = f" from {span_words(reject.window, 's')}" if reject.window else ""
    yield (
        f"Trials were rejected if the peak-to-peak amplitude{times} exceeded {' or '.join(limits)}."
    )


def _subject_limits(reject: RejectSettings, repaired: float) -> Iterator[str]:
    yield (
        "Each subject had one set of limits for all conditions, outside 7 to 14 Hz: "
        f"{reject.eeg_ratio:g} times an electrode's median peak-to-peak amplitude, in the "
        "condition in which that was largest. Trials beyond them were rejected."
    )
    if reject.repair:
        yield (
            "Before that, an electrode was replaced by its regression on all others in a trial in "
            f"which the residual was over {reject.eeg_ratio:g} times its median ({repaired:.0%} of "
            f"the kept trials). Trials that needed this in over {reject.repair:.0%} of the "
            "electrodes were rejected, and electrodes that needed it in over "
            f"{MOST_REPAIRED_TRIALS:.0%} of a condition's trials were left out."
        )
