"""The report's contents, in order. A section that writes nothing is left out."""

from collections.abc import Callable

from hpcconn.report import (
    findings,
    methods,
    networks,
    parcel_signals,
    partial_coherence,
    power,
    quality,
    run,
    seeds,
)
from hpcconn.report.page import Page

SECTIONS: dict[str, Callable[[Page], None]] = {
    "Findings": findings.write,
    "Parcel tests": findings.write_parcel_tests,
    "Mean connectivity": findings.write_means,
    "Over time": findings.write_over_time,
    "Parcel signals": parcel_signals.write,
    "Seeds": seeds.write,
    "Networks": networks.write,
    "Partial coherence": partial_coherence.write,
    "Power": power.write_power,
    "CSD": power.write_csd,
    "Source grid": run.write_grid,
    "Cohort": quality.write_cohort,
    "Time and memory": run.write_costs,
    "Methods": methods.write,
    "Settings": run.write_settings,
}

# Of a run that stopped after cleaning
CLEANING_SECTIONS = {
    "Findings": findings.write_cautions,
    **{title: SECTIONS[title] for title in ("Cohort", "Time and memory", "Settings")},
}

# The parts of each subject's page
SUBJECT_PARTS: list[Callable[[Page, str], None]] = [
    quality.subject_part,
    quality.subject_components,
    run.subject_notes,
    quality.subject_sensors,
]
