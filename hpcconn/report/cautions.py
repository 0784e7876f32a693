"""What the report says before any finding."""

from contextlib import suppress

from hpcconn.errors import IncompleteResults
from hpcconn.report.page import Page
from hpcconn.results.cautions import limits, study_cautions
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults


def cautions(results: SharedResults) -> list[str]:
    """All cautions. For an unfinished run, those that its stored outputs already show."""
    found = [caution.text for caution in study_cautions(results)]
    for contrast in results.contrasts:
        with suppress(IncompleteResults):
            found += reader(results).threats(contrast)
    outdated = [correction.message for correction in reader(results).corrections]
    return outdated + [f"Caution: {text}." for text in dict.fromkeys(found)]


def write_cautions(page: Page) -> None:
    for text in cautions(page.results):
        page.warning(text)
    for text in limits(page.results):
        page.text(f"Limit: {text}.")
