"""Which of a study's bundle tests a request is for, and at which numbers of subjects."""

from collections.abc import Iterator

from hpcconn.analyses.connectivity.bundles.tests import Test, tests
from hpcconn.analyses.hypotheses.plan import unknown_regions
from hpcconn.analyses.sensitivity.designs import resized
from hpcconn.analyses.sensitivity.request import Request
from hpcconn.config.study import Study
from hpcconn.errors import InputError, suggest
from hpcconn.methods.metrics.table import METRICS, of_the_csd
from hpcconn.pipeline.anatomy.template import template_inspections
from hpcconn.pipeline.contrasts import Model
from hpcconn.pipeline.facts import Known

_FACTORS = (0.5, 1.5, 2)
_FEWEST_RESIDUALS = 5
_KINDS = ("contrast", "metric", "band", "window")


def _fault(model: Model, n_subjects: int) -> str:
    try:
        design = resized(model, n_subjects).design()
    except ValueError as error:
        return str(error)
    return "" if design.df > 1 else "they leave too few degrees of freedom"


def sizes_of(model: Model, request: Request) -> list[int]:
    """Rising, and always with the contrast's own number of subjects."""
    own = len(model.subjects)
    usual = [n for n in (round(factor * own) for factor in _FACTORS) if not _fault(model, n)]
    return sorted({own, *(request.subjects or usual)})


def _obstacle(study: Study, test: Test) -> str:
    """Why no link can be added for this test; "" if one can."""
    if test.model.is_f_test:
        return f"{test.contrast} is an F test. State a contrast of two of its levels"
    if not METRICS[test.metric].kernel:
        similar = of_the_csd(test.metric)
        lacks_it = similar and similar not in study.connectivity.metrics
        advice = f" Add {similar} to connectivity.metrics as a guide" if lacks_it else ""
        return f"{test.metric} needs more than the CSD, to which links are added.{advice}".strip(
            "."
        )
    if test.model.design().df < _FEWEST_RESIDUALS:
        return (
            f"{test.contrast} has {test.model.design().df} degrees of freedom, and it takes "
            f"{_FEWEST_RESIDUALS} to judge its noise. Add subjects"
        )
    return ""


def _unknown_names(every: list[Test], request: Request) -> Iterator[str]:
    for kind in _KINDS:
        known = [getattr(test, kind) for test in every if getattr(test, kind)]
        for name in (name for name in getattr(request, kind) if name not in known):
            advice = suggest(name, known, guess=kind != "metric")
            yield f"--{kind}: no bundle test has the {kind} {name!r}. {advice}"


def _region_problems(study: Study, request: Request) -> Iterator[str]:
    known = Known()
    for task in template_inspections(study, names_places=True) if request.between else ():
        known.facts[None].update(task.function(**task.arguments))
    return unknown_regions(study, known, "--between", request.between or ())


def chosen_tests(study: Study, request: Request) -> tuple[list[Test], list[str]]:
    """With the reasons for which others of the requested ones are left out."""
    if not (every := tests(study)):
        raise InputError(
            f"{study.file} has no bundle test. It needs statistics.contrasts, connectivity.metrics "
            "and a band."
        )
    if not study.has_trials:
        raise InputError(
            "Links are added with the sampling error of the study's trials, and input.csd has "
            "none. Run it from the epochs."
        )
    if problems := [*_unknown_names(every, request), *_region_problems(study, request)]:
        raise InputError(*problems)
    asked = [
        test
        for test in every
        if all(getattr(test, k) in (getattr(request, k) or [getattr(test, k)]) for k in _KINDS)
    ]
    left_out = list(dict.fromkeys(filter(None, (_obstacle(study, test) for test in asked))))
    if not (chosen := [test for test in asked if not _obstacle(study, test)]):
        reasons = left_out or ["the contrast is not tested in that window. Name another"]
        raise InputError(*(f"No link can be added: {reason}." for reason in reasons))
    problems = [
        f"--subjects {n} does not suit {test.contrast}: {fault}. Give more."
        for test in chosen
        for n in request.subjects
        if (fault := _fault(test.model, n))
    ]
    if problems:
        raise InputError(*problems)
    return chosen, left_out
