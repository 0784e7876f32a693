"""The sections on excluded subjects, CSDs, the grid, the run and its settings, and the notes."""

import json
from collections import defaultdict
from functools import lru_cache

import pandas as pd

from hpcconn import figures
from hpcconn import outputs as out
from hpcconn.engine.task import label
from hpcconn.figures.setup import stage_table
from hpcconn.report.page import Page, count
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.store.published import NO_EFFECT


def write_excluded(page: Page) -> None:
    if excluded := reader(page.results).study.study.exclude:
        table = pd.DataFrame(list(excluded.items()), columns=["left out", "reason"])
        page.table(table, "The subjects in study.exclude, who are in no analysis.")


def write_grid(page: Page) -> None:
    results = page.results
    grid, atlas = reader(results).read(out.GRID), reader(results).read(out.ATLAS)
    page.text(
        f"{grid['n_kept']:,} of the template's {results.sources.sizes['source']:,} sources are "
        f"shared by all subjects and near enough to the sensors. They form "
        f"{count(grid['n_pairs'], 'pair')}, and the atlas has "
        f"{count(len(atlas['names']), 'parcel')}."
    )
    caption = "The reference subject, whose head position decides which sources are in range."
    page.figure(figures.source_grid, caption=caption)


@lru_cache(maxsize=1)
def _notes(results: SharedResults) -> dict[str | None, list[str]]:
    """What the tasks told the user, by subject."""
    notes: dict[str | None, list[str]] = defaultdict(list)
    for record in reader(results).journal.current.values():
        notes[record.subject] += [f"{label(record.name)}: {text}" for text in record.notes]
    return notes


def write_costs(page: Page) -> None:
    results = page.results
    if len(stages := stage_table(results)):
        page.text(
            f"{count(int(stages['tasks'].sum()), 'task')} took {stages['seconds'].sum():,.0f} s "
            f"in all, and the longest {stages['longest'].max():,.1f} s."
        )
        caption = "A reused task counts with the time that it took when it was computed."
        page.figure(figures.time_and_memory, caption=caption)
    if failed := [
        f"{label(name)}: {cause}" for name, (_, cause) in reader(results).journal.failed.items()
    ]:
        page.heading("Failed tasks")
        page.items(page.some(failed, 50, "failures"))
    if notes := _notes(results).get(None):
        page.heading("Notes")
        page.items(page.some(notes, 50, "notes"))


def write_settings(page: Page) -> None:
    results = page.results
    rows = [
        (f"{section}.{key}", json.dumps(value, ensure_ascii=False))
        for section, keys in results.settings.items()
        for key, value in (keys or {}).items()
        if value is not None and section not in NO_EFFECT
    ]
    page.table(pd.DataFrame(rows, columns=["key", "value"]), "With the defaults filled in.")
    versions = reader(results).journal.runs[-1]["versions"]
    page.text(f"Versions: {', '.join(' '.join(entry) for entry in versions.items())}.")


def subject_notes(page: Page, subject: str) -> None:
    if notes := _notes(page.results).get(subject):
        page.heading("Notes")
        page.items(page.some(notes, 10, "notes"))


def write_csd(page: Page) -> None:
    results = page.results
    if not results.bands:
        return
    bands = page.some(results.bands, 6, "bands")
    for condition in page.some(results.conditions, 2, "conditions"):
        page.figure(
            figures.csd_matrices,
            results.subjects[0],
            condition,
            window=next(iter(results.windows), None),
            bands=None if bands == results.bands else bands,
            caption="The magnitude of the first subject's cross-spectral density between sensors.",
        )
