"""The cohort's quality table, each subject's preprocessing, and its methods text."""

import re
from collections.abc import Iterator

from hpcconn import figures
from hpcconn import outputs as out
from hpcconn.report.methods_text import preprocessing, sensors
from hpcconn.report.methods_text.references import Citations
from hpcconn.report.page import Page, count
from hpcconn.report.words import listed, variants
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults

_LENGTHS = ("recording_distance", "head_movement", "run_distance", "coregistration_error")
_PLACEMENTS = {
    "file": "ready-made transforms",
    "landmarks": "landmarks marked in the MRI",
    "fiducials": "the fiducials",
    "head shape": "a fit to the fiducials and head shape",
    "assumed": "assuming the middle of the helmet",
}


def write_cohort(page: Page) -> None:
    table = page.results.quality()
    marked = (table["outliers"] != "") | (table["coregistration"] == "assumed")
    if "failure" in table:
        failures = table.pop("failure")
        marked |= failures != ""
        for failure in page.some(list(filter(None, failures.unique())), 10, "failures"):
            page.warning(f"Failed: {failure}")
    page.flagged.update(table["subject"][marked])
    if marked.any():
        page.warning(
            f"Look at {listed(table['subject'][marked].unique())} before trusting the group."
        )
    if fitted := int((table["anatomy"] == "fitted skull").sum()):
        page.text(f"The template's skull was fitted to {count(fitted, 'subject')} who had none.")
    shown = table.assign(**{name: 1000 * table[name] for name in _LENGTHS if name in table})
    first = [
        name for name in shown if name.startswith(("subject", "trials_")) or name == "recording"
    ]
    shown = shown[[*first, *shown.columns.drop(first)]].dropna(axis="columns", how="all")
    with_units = [f"{name} (mm)" if name in _LENGTHS else name for name in shown]
    shown.columns = [name.replace("_", " ", 1) for name in with_units]
    page.table(shown, "Outliers are far worse than the median subject.", marked=list(marked))


def subject_part(page: Page, subject: str) -> None:
    caption = "The spectra are of the cleaned trials. Components are seen from above, nose up."
    for recording in reader(page.results).study.labels(subject):
        page.figure(figures.subject_quality, recording, caption=caption)
    found = page.results.decisions(subject).query("cause != '' and type != 'trial'")
    if len(found):
        shown = found.drop(columns=["subject", "status", "event", "repaired"])
        caption = "Bad and bridged channels, bad segments and removed components"
        page.table(shown.dropna(axis="columns", how="all"), caption, limit=40)


def subject_components(page: Page, subject: str) -> None:
    caption = (
        "Maps are seen from above, nose up. Spectra span 30 dB, with a line every 10 Hz. To remove "
        "or keep a component, give its number in preprocessing.overrides."
    )
    for recording in reader(page.results).study.labels(subject):
        if any(reader(page.results).read_all(out.COMPONENTS, recording)):
            page.figure(figures.ica_components, recording, caption=caption)


def subject_sensors(page: Page, subject: str) -> None:
    if reader(page.results).study.has_evoked:
        caption = (
            "Left: each channel's evoked response, and their root mean square. Right: wavelet "
            "power over the baseline's, averaged over the channels."
        )
        page.figure(figures.evoked, subject, caption=caption)


def methods(results: SharedResults, cite: Citations) -> Iterator[str]:
    if not (names := reader(results).study.input.recordings):
        yield from _recordings(results, cite)
        return
    yield (
        f"Each subject had the recordings {listed(names)}, each with its own cleaning "
        "and forward model."
    )
    for sentence in _recordings(results, cite):
        # `among` has counted recordings here, but calls them subjects.
        yield re.sub(r"(?<= in )([\d,]+) subject", r"\1 recording", sentence)
    yield (
        "A subject's recordings were restricted to the channels that were good in all, and to the "
        "lowest of their ranks. A projector of one, or a component removed here, was removed from "
        "all."
    )
    if reader(results).study.input.channels != "eeg":
        distances = 1000 * results.quality().groupby("subject")["recording_distance"].max()
        yield (
            f"Their head positions lay up to {distances.max():.0f} mm from the first one's "
            f"({distances.median():.0f} mm in the median subject)."
        )


def _recordings(results: SharedResults, cite: Citations) -> Iterator[str]:
    source = reader(results).study.input
    headers = [sensors.Header.read(results, each, cite) for each in reader(results).recordings]
    yield from sensors.earlier_steps(results, headers)
    if source.is_continuous:
        yield from preprocessing.methods(results, headers, cite)
    yield from sensors.in_use(results, headers, cite)
    placements = [_PLACEMENTS.get(method) for method in results.quality()["coregistration"]]
    if placed := [placement + some for placement, some in variants(placements)]:
        yield f"Heads were coregistered by {', and by '.join(placed)}."
