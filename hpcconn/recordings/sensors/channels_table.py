"""What BIDS's channels.tsv says of a recording's channels."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import mne

from hpcconn.anatomy.heads.placeholders import meg_rows
from hpcconn.errors import InputError, note, suggest
from hpcconn.userfiles.textfiles import channel_key, read_table

_BIDS_TYPES = {"EOG": "eog", "HEOG": "eog", "VEOG": "eog", "ECG": "ecg", "EMG": "emg"}


def apply_channels_table(
    raw: mne.io.BaseRaw, table: Path, with_eeg: bool, aliases: Mapping[str, str]
) -> dict[str, str]:
    """Mark the table's bad channels in `raw`, and return the types that it gives others.

    aliases: the names in `raw` by the `channel_key` of further spellings.
    """
    names = {**aliases, **{channel_key(name): name for name in raw.ch_names}}
    meg = {raw.ch_names[i] for i in meg_rows(raw.info)}
    rows = read_table(table, ["name"], may_lack=["type", "status"])
    if not any(channel_key(row["name"]) in names for row in rows):
        raise InputError(f"{table} names none of the channels of {raw.filenames[0]}.")
    listed = {names.get(channel_key(row["name"])) for row in rows}
    unlisted = [name for name in raw.ch_names if name not in listed]
    types, disputed = {}, []
    for row in rows:
        status = row.get("status", "").lower()
        if status not in ("good", "bad", ""):
            raise InputError(f"{table}: {row['name']} has status {status!r}. Use good or bad.")
        name = names.get(channel_key(row["name"]))
        if name is None:
            if status == "bad":
                _report_unmatched(
                    row, table, [each for each in unlisted if each in meg or with_eeg]
                )
            continue
        if status == "good" and name in meg and name in raw.info["bads"]:
            disputed.append(name)
        if status == "bad" and name not in raw.info["bads"]:
            raw.info["bads"].append(name)
        stated = row.get("type", "").upper()
        kind = _BIDS_TYPES.get(stated)
        if with_eeg and not kind and stated and raw.get_channel_types(name)[0] in ("eeg", "misc"):
            kind = {"EEG": "eeg", "TRIG": "stim"}.get(stated, "misc")
        if kind and name not in meg:
            types[name] = kind
    if disputed:
        note(
            f"good in {table}, but bad in the recording, and so taken for bad: "
            f"{', '.join(disputed)}. preprocessing.overrides can make them good"
        )
    return types


def _report_unmatched(row: dict[str, str], table: Path, unlisted: list[str]) -> None:
    """A bad channel may have been dropped. It may be misspelt only if a sensor has no row."""
    problem = f"{table} marks {row['name']!r} bad, but the recording has no such channel"
    if unlisted and (row.get("type") or "MEG").upper().startswith(("MEG", "EEG")):
        raise InputError(f"{problem}. Mend or remove the row. {suggest(row['name'], unlisted)}")
    note(problem)
