"""The mean of the windows that a contrast compares, to which their common filters are fitted."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from hpcconn import outputs as out
from hpcconn.config.base import Interval
from hpcconn.config.study import Study
from hpcconn.config.windows import compared_windows, estimated_span, tied_windows
from hpcconn.engine.task import Need, Task
from hpcconn.errors import note
from hpcconn.methods.spectra.baseline import baseline_bases
from hpcconn.methods.spectra.estimators import make_basis
from hpcconn.methods.spectra.pieces import piece_count
from hpcconn.methods.spectra.pooling import piece_weights
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.dimensions import dimensions
from hpcconn.pipeline.facts import Known, TrialFacts
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings.trial_source import TrialSource, open_trials, trial_source
from hpcconn.pipeline.spectra.frequencies import basis_bytes, resolved, shared_estimator
from hpcconn.pipeline.spectra.pieces import Pieces, pieces_of
from hpcconn.store.arrays import Arrays, Items

_BROADBAND = ""  # in place of a band, for LCMV's covariance


def pool_windows(
    recording: TrialSource,
    spectra: list[Arrays],
    pieces: Pieces,
    baseline: Interval | None,
    **estimate: Any,
) -> Items:
    """`spectra` are those of the tied windows, and `estimate` is for `make_basis`."""
    trials, estimate = open_trials(recording), resolved(estimate)
    layout, sfreq = pieces.layout(trials.times), trials.info["sfreq"]
    basis = make_basis(layout.times, sfreq, pieces.shortest, **estimate)
    before = baseline_bases(trials.times, sfreq, basis, baseline, **estimate) if baseline else []
    weights = piece_weights(basis, layout.starts, before)
    of_windows = weights[: len(spectra)]
    of_windows = of_windows / of_windows.sum()
    pooled = {
        name: sum(w * Arrays(each.file)[name] for w, each in zip(of_windows, spectra, strict=True))
        for name in ("csd", "equalized_csd")
    }
    return pooled | ({"baseline_weight": float(weights[-1])} if baseline else {})


def pooled_need(
    study: Study, subject: str, band: str, window: str, is_lcmv: bool = False
) -> Need | None:
    """None for a window that no contrast compares with another."""
    if len(tied := tied_windows(study, window)) == 1:
        return None
    return out.POOLED_WINDOWS.need(subject, _BROADBAND if is_lcmv else band, tied[0])


def _first_windows(study: Study) -> list[str]:
    """One for each set of tied windows."""
    return list(dict.fromkeys(tied_windows(study, w)[0] for w, _ in compared_windows(study)))


def _tasks(study: Study) -> Iterator[Task]:
    has_lcmv = "lcmv" in (study.connectivity.inverse, study.power_inverse)
    bands = [*study.bands, *([_BROADBAND] if has_lcmv else [])]
    for first, subject, band in product(_first_windows(study), study.subjects, bands):
        tied = tied_windows(study, first)
        if band == _BROADBAND:
            spectra = [out.COVARIANCE.need(subject, window) for window in tied]
            estimate: Arguments = {"band": None, "method": "covariance"}
        else:
            spectra = [out.SPECTRA.need(subject, band, window) for window in tied]
            estimate = shared_estimator(study, band, first) | {"band": study.bands[band]}
        arguments = estimate | {
            "recording": trial_source(study, subject),
            "spectra": spectra,
            "pieces": pieces_of(study, subject, first),
            "baseline": study.baseline,
        }
        dims = dimensions(study, subject)
        size = 2 * dims.csd_bytes(study)
        memory = 4 * size + 3 * basis_bytes(
            study, dims, study.bands.get(band), study.windows[first]
        )
        yield out.POOLED_WINDOWS.task(
            (subject, band, first), pool_windows, arguments, disk=size, memory=5e7 + memory
        )


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    for first in _first_windows(study):
        assert study.spectra
        tied, shortest = tied_windows(study, first), estimated_span(study, first)
        assert shortest
        length = shortest[1] - shortest[0]
        n_pieces = piece_count([study.spectra.named_windows[name] for name in tied])
        if n_pieces > 1:
            note(
                f"the compared windows {', '.join(tied)} differ in length, so each trial gives "
                f"{length:g} s of each. Windows of one length would use all their samples"
            )
        if study.spectra.subtract_evoked:
            yield from _too_few_for_evoked(study, known, n_pieces, length)


def _too_few_for_evoked(study: Study, known: Known, n_pieces: int, length: float) -> Iterator[str]:
    def check(facts: TrialFacts) -> Iterator[str]:
        for condition, count in facts.counts(study.conditions).items():
            if count > 1 and min(count, study.requested_trials or count) < 2 * n_pieces:
                yield (
                    f"spectra.subtract_evoked needs two trials of {condition} for each of the "
                    f"{n_pieces} pieces of {length:g} s in the longest compared window. Make the "
                    "compared windows more alike in length."
                )

    return iter(known.check(TrialFacts, check))


PLANNER = Planner(input_problems=_input_problems, tasks=_tasks, by_recording=True)
