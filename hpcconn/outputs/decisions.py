"""The decisions of preprocessing as rows, and their sums, from whichever outputs a recording has.

`runs` is by run, and then by stage. A recording that failed lacks the later stages.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from hpcconn.recordings.trials import ALSO
from hpcconn.store.arrays import Arrays
from hpcconn.userfiles.textfiles import JsonObject, channel_key

Runs = Mapping[str, Mapping[str, Arrays]]


def bad_row(kind: str, run: str | None, **cells: object) -> JsonObject:
    return {"run": run, "type": kind, "status": "bad", **cells}


def decision_rows(
    runs: Runs, cleaning: Arrays | None, ica: Arrays | None, looks: Arrays | None
) -> list[JsonObject]:
    return [*_of_signals(runs), *_of_components(cleaning, ica, looks), *_of_trials(runs)]


def _of_signals(runs: Runs) -> Iterator[JsonObject]:
    for run, outputs in runs.items():
        for name, cause in outputs["continuous"]["bad_channels"].items():
            yield bad_row("channel", run, name=name, cause=cause)
        for name in outputs["epochs"].get("often_faulty", ()) if "epochs" in outputs else ():
            yield bad_row("channel", run, name=name, cause="often faulty")
        for group in outputs["continuous"].get("bridges", ()):
            for name in group:
                cause = f"bridged with {', '.join(each for each in group if each != name)}"
                yield bad_row("channel", run, name=name, cause=cause) | {"status": "bridged"}
        for cause, spans in outputs["segments"]["spans"].items() if "segments" in outputs else ():
            for start, end in spans:
                yield bad_row("segment", run, onset=start, duration=end - start, cause=cause)


def _of_components(
    cleaning: Arrays | None, ica: Arrays | None, looks: Arrays | None
) -> Iterator[JsonObject]:
    if not ica:
        return
    removed = dict(cleaning["removed"]) if cleaning else {}
    scores = {name: ica[name] for name in ("heart", "eye")}
    scores |= {name: looks[name] for name in ("eye_field", "muscle")} if looks else {}
    for number in range(len(scores["eye"])):
        its_scores = {
            name: None if np.isnan(s[number]) else float(s[number]) for name, s in scores.items()
        }
        row = bad_row("component", None, name=str(number), **its_scores)
        yield row | ({"cause": removed[number]} if number in removed else {"status": "good"})


def _of_trials(runs: Runs) -> Iterator[JsonObject]:
    for run, outputs in runs.items():
        for trial in outputs["epochs"]["trials"] if "epochs" in outputs else ():
            fate, event = trial["status"], trial["event"].replace(ALSO, " + ")
            cells = {"onset": trial["onset"], "event": event}
            if "repaired" in trial:
                electrodes = outputs["epochs"]["electrodes"]
                cells["repaired"] = ", ".join(electrodes[at] for at in trial["repaired"])
            row = bad_row("trial", run, name=str(trial["number"]), **cells)
            yield row | ({"status": "good"} if fate == "kept" else {"cause": fate})


def cleaning_figures(
    rows: list[JsonObject], runs: Runs, cleaning: Arrays | None, alignment: Arrays | None
) -> JsonObject:
    """Columns of `results.quality()`. Those that cannot be told are None."""
    trials = [row for row in rows if row["type"] == "trial"]
    kept = [row for row in trials if row["status"] == "good"]
    channels = [row for row in rows if row["type"] == "channel"]
    bad, bridged = (
        {channel_key(row["name"]) for row in channels if row["status"] == status}
        for status in ("bad", "bridged")
    )
    movements = [outputs["continuous"]["movement"] for outputs in runs.values()]
    figures = {
        "kept_fraction": len(kept) / len(trials) if trials else None,
        "bad_channels": len(bad) if runs else None,
        "components_removed": len(cleaning["removed"]) if cleaning else None,
        "head_movement": max((each for each in movements if each is not None), default=None),
        "run_distance": alignment["distance"] if alignment else None,
    }
    if any("electrodes" in outputs.get("epochs", ()) for outputs in runs.values()):
        figures["repaired_fraction"] = sum("repaired" in row for row in kept) / max(len(kept), 1)
        figures["bridged_channels"] = len(bridged)
    return figures
