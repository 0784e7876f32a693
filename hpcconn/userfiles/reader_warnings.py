"""What MNE warns of while it reads a user's file."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mne

from hpcconn.errors import InputError, Note, note
from hpcconn.userfiles.damage import is_truncated_fif, truncated

# Each of these is about something that no result depends on.
_HARMLESS = (
    r"does not conform to MNE naming conventions",
    r"Invalid patient information|Invalid measurement date|trying to read the birthday",
    r"Limited \d+ annotation",
    r"Online software filter detected",
    r"No info on DataPoints found",
    r"head shape contained \d+ points",
    r"Could not inspect \.set file variables",
    r"Complex objects \(like classes\) are not supported",
    r"events passed to the Epochs constructor are not chronologically ordered",
)
# For each of these, hpcconn mends the cause or checks for it.
_HANDLED = (
    r"contains 'boundary' events|event has a sample index of -1",  # cuts.py
    r"Data file name in EEG\.data",  # renamed.py
    r"Channels contain different (high|low)pass filters|Highpass cutoff frequency",  # edf.py
    r"EDF with mixed sampling frequencies",  # edf.py
    r"Estimated head radius|Not setting positions? of|coordinates\.xml not found",  # montages.py
    r"Unknown types found, setting as type EEG",  # electrodes.py
    r"EGI PSG sample bug",  # MNE marks the sample as bad
)
_KNOWN = re.compile("|".join(_HARMLESS + _HANDLED))
# Some writers leave a whole FIF file without its last tag or its directory.
_FIF_ENDS_EARLY = re.compile(r"Invalid tag with only|FIF tag directory missing")
_MFF_ENDS_EARLY = re.compile(r"Insuffici?ent bytes encountered")
_ABOUT_CODE = (Note, DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


@contextmanager
def _warning_without_logging() -> Iterator[None]:
    """MNE's log level also decides whether it warns."""
    logger = logging.getLogger("mne")
    with mne.use_log_level("warning"):
        was_disabled, logger.disabled = logger.disabled, True
        try:
            yield
        finally:
            logger.disabled = was_disabled


@contextmanager
def reading(path: Path, handled: str | None = None) -> Iterator[None]:
    """Turn the unknown warnings of a reader, called with no `verbose`, into notes about `path`.

    handled: a regular expression for further warnings, which the caller deals with.
    """
    with warnings.catch_warnings(record=True) as caught, _warning_without_logging():
        warnings.simplefilter("always")
        yield
    for category, text in dict.fromkeys((each.category, str(each.message)) for each in caught):
        if issubclass(category, _ABOUT_CODE):
            warnings.warn(text, category, stacklevel=3)
        elif _MFF_ENDS_EARLY.search(text):
            raise InputError(f"{path} is truncated. Copy or download it again.")
        elif _FIF_ENDS_EARLY.search(text):
            if is_truncated_fif(path):
                raise InputError(truncated(path))
        elif not _KNOWN.search(text) and not (handled and re.search(handled, text)):
            # Its advice is for those who call MNE.
            finding = " ".join(text.split()).partition(" To avoid this warning")[0]
            note(f"MNE warns of {path}: {finding.rstrip('.')}")
