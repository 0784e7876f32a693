"""The tests of the stated hypotheses, each with its estimate."""

from collections.abc import Iterable, Iterator
from itertools import chain, product
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.outputs import SUMMARY
from hpcconn.analyses.hypotheses.means import mean_between, mean_power
from hpcconn.analyses.hypotheses.outputs import PAIR_TEST, REGION_MEANS, REGION_POWER_TEST
from hpcconn.analyses.hypotheses.stated import ALL_PAIRS, Values, parcels_of, tested_values
from hpcconn.analyses.power.outputs import power_maps
from hpcconn.analyses.regions.outputs import PARCEL_COUPLING
from hpcconn.anatomy.templates.atlas_networks import region_names
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import suggest
from hpcconn.methods.metrics.table import METRICS
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.output import Output, numbered
from hpcconn.pipeline.contrasts import Model, models
from hpcconn.pipeline.dimensions import parcel_count
from hpcconn.pipeline.facts import AtlasFacts, Known, TemplateFacts
from hpcconn.pipeline.planner import GridSize, Planner, each_recording, recording_order
from hpcconn.pipeline.statistics.families import Member
from hpcconn.pipeline.statistics.feature_tests import (
    compare_features,
    plan_tests,
    subject_means,
    summary_need,
)
from hpcconn.statistics.designs import Design
from hpcconn.store.arrays import Arrays


def estimates(design: Design, values: np.ndarray, alpha: float) -> dict[str, np.ndarray]:
    """The stored items beside those of the test. `values` is (observation, hypothesis)."""
    is_known = np.isfinite(values).all(axis=0)
    found = design.estimate(np.where(is_known, values, 0))
    t = design.t(np.where(is_known, values, 0))[0]
    items = {
        "difference": found.size,
        "interval": found.interval(alpha),
        "df": found.df,
        "p_uncorrected": design.uncorrected_p(t, found.df),
    }
    return {name: np.where(is_known, item, np.nan) for name, item in items.items()}


def compare_regions(
    summaries: list[Arrays | list[Arrays]],
    subjects: list[str],
    conditions: list[str],
    model: Model,
    alpha: float,
    **test: Any,
) -> Iterator[tuple[str, np.ndarray]]:
    """`summaries` has the `summary` of `subject_means` for each band and window."""
    parts = [subject_means(summary, subjects, conditions, model) for summary in summaries]
    yield from compare_features(parts, model, **test)
    for number, values in enumerate(parts if test.get("family") != "null" else ()):
        yield from numbered(number, **estimates(model.design(), model.combine(values), alpha))


def _mean_task(study: Study, values: Values, band: str, window: str) -> Task:
    stated = [
        (", ".join(regions), [parcels_of(study, region) for region in regions])
        for regions in values.hypotheses(study)
    ]
    labels, arguments = (*values, band, window), {"atlas": out.ATLAS.need(), "stated": stated}
    if values.is_power:
        power = [each_recording(study, power_maps(study), s, band, window) for s in study.subjects]
        order = [*map(recording_order(study).index, study.conditions)]
        return REGION_MEANS.task(labels, mean_power, arguments | {"power": power, "order": order})
    tables = SUMMARY if values.analysis == ALL_PAIRS else PARCEL_COUPLING
    between = {"table": tables.need(values.metric, band, window), "metric": values.metric}
    a_table = 8 * parcel_count(study) ** 2
    return REGION_MEANS.task(
        labels,
        mean_between,
        arguments | between | {"n_conditions": len(study.conditions)},
        disk=a_table * len(stated),
        memory=a_table * (2 * len(study.subjects) + 3 * len(stated)),
    )


def _tasks(study: Study, _: GridSize) -> Iterator[Task]:
    tests: dict[Output, dict[Member, Arguments]] = {PAIR_TEST: {}, REGION_POWER_TEST: {}}
    for values in tested_values(study):
        assert study.statistics
        for span in product(values.bands(study), study.windows):
            yield _mean_task(study, values, *span)
        for contrast, model in models(study).items():
            member = Member(contrast, values.metric, (values.analysis,))
            spans = values.spans(study, contrast)
            tests[REGION_POWER_TEST if values.is_power else PAIR_TEST][member] = {
                "summaries": [summary_need(REGION_MEANS, model, *values, *s) for s in spans],
                "subjects": study.subjects,
                "conditions": list(study.conditions),
                "model": model if values.is_power else model.for_metric(values.metric),
                "alpha": study.statistics.alpha,
            }
    for output, members in tests.items():
        yield from plan_tests(study, output, compare_regions, members)


def _setting_problems(study: Study) -> Iterator[str]:
    yield from (
        f"regions.{n} is empty. List its parcels." for n, p in study.regions.items() if not p
    )
    stated = study.statistics.hypotheses if study.statistics else ()
    tested = {regions for values in tested_values(study) for regions in values.hypotheses(study)}
    is_two_way = any(
        METRICS[m].direction == "two-way" for m in study.metrics_in_use if m in METRICS
    )
    for at, regions in enumerate(stated):
        key = f"statistics.hypotheses: {list(regions)}"
        if regions in stated[:at] or (regions[::-1] in stated[:at] and not is_two_way):
            yield f"{key} is there twice. Remove one."
        elif regions not in tested:
            needs = "connectivity.metrics or parcel_metrics, and " if len(regions) == 2 else ""
            yield f"{key} has nothing to be tested on. It needs {needs}a band in spectra.bands."


def unknown_regions(study: Study, known: Known, key: str, names: Iterable[str]) -> Iterator[str]:
    """Problems with `names` that the user gave under `key`, of `[regions]`, parcels or networks."""
    if template := known.get(TemplateFacts):
        choices = [*study.regions, *region_names(template.names)]
        for name in (name for name in dict.fromkeys(names) if name not in choices):
            remedy = _advice(study, known, name, choices)
            yield f"{key}: the grid has no parcel or region {name!r}. {remedy}"


def _advice(study: Study, known: Known, name: str, choices: list[str]) -> str:
    if (atlas := known.get(AtlasFacts)) and name in atlas.listed:
        return "The atlas has it, but no source lies in it. Choose a finer anatomy.spacing."
    template = known.get(TemplateFacts)
    if study.parcels.atlas is None and template and template.names[0].startswith("part"):
        return 'For names like "precentral-lh", set parcels.atlas = "aparc".'
    return suggest(name, choices)


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    if not (template := known.get(TemplateFacts)):
        return
    of_atlas = region_names(template.names)
    for region, parcels in study.regions.items():
        for name in (parcel for parcel in parcels if parcel not in of_atlas):
            remedy = _advice(study, known, name, of_atlas)
            yield f"regions.{region}: the grid has no parcel {name!r}. {remedy}"
    stated = study.statistics.hypotheses if study.statistics else ()
    yield from unknown_regions(study, known, "statistics.hypotheses", chain(*stated))


PLANNER = Planner(_setting_problems, input_problems=_input_problems, grid_tasks=_tasks)
