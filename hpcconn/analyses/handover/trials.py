"""A recording's trials, opened after the run: the very ones that the results were made from."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from hpcconn import outputs as out
from hpcconn.config.files import in_natural_order
from hpcconn.config.loading import in_folder
from hpcconn.config.study import Study
from hpcconn.engine.fingerprints import Fingerprints
from hpcconn.engine.task import Need, references, summarize, with_needs
from hpcconn.errors import IncompleteResults, InputError
from hpcconn.pipeline.recordings.trial_source import TrialSource, open_trials, trial_source
from hpcconn.recordings.trials import Trials
from hpcconn.results.reader import Reader
from hpcconn.store.arrays import Arrays


def reopened(stored: Reader, part: Study, subject: str) -> Trials:
    """Every candidate is compared with the key of the task that chose the sensors."""
    if not part.has_trials:
        raise InputError("These results have no trials, since the study started from input.csd.")
    label, journal = part.label(subject, part.recording), stored.journal
    stored.warn_if_outdated(out.EPOCHS)
    stored.read(out.SENSORS, label)  # which says so if it is unfinished
    key = journal.current[out.SENSORS.name(label)].arguments
    # EEG epochs are a model, which has an entry for each field.
    key = {name: text for name, text in key.items() if name.partition(".")[0] == "recording"}
    fingerprints = Fingerprints(journal.inputs)

    def digest(reference: Need | Path) -> str:
        if isinstance(reference, Path):
            return fingerprints.digest(reference)
        return journal.current[reference.name].digest

    def read(need: Need) -> Arrays:
        return journal.open(journal.current[need.name])

    is_file = bool(part.input.epochs)
    others: list[TrialSource] = []
    for source in _files(stored, part, subject) if is_file else _stored_runs(stored, label):
        if summarize({"recording": source}, digest) == key:
            return open_trials(with_needs(source, read))
        others.append(source)
    if is_file:
        raise InputError(_file_problem(part, subject, others))
    raise IncompleteResults(f"The runs of {label} do not fit its results. Run the study again.")


def _files(stored: Reader, part: Study, subject: str) -> Iterator[TrialSource]:
    """The epochs files from each folder that may be the study's, which results do not record."""
    above_inputs = {folder for name in stored.journal.inputs for folder in Path(name).parents}
    for folder in dict.fromkeys([Path.cwd(), *stored.path.parents, *sorted(above_inputs)]):
        parts = in_folder(stored.study, folder).parts
        moved = next(each for each in parts if each.recording == part.recording)
        with suppress(InputError, OSError):
            if moved.path(part.input.epochs or "", subject=subject).exists():
                yield trial_source(moved, subject)


def _file_problem(part: Study, subject: str, others: list[TrialSource]) -> str:
    if others:
        files = ", ".join(map(str, references(others[0])))
        return (
            f"{files}: not as it was when these results were made, or now read in another way. "
            "Put the original back, or run the study again."
        )
    name = (part.input.epochs or "").replace("{subject}", subject)
    return (
        f"The trials of {subject} are in {name} (input.epochs), which the results folder does not "
        "hold, and which was not found. Put it back, or work from the study's folder."
    )


def _stored_runs(stored: Reader, label: str) -> Iterator[TrialSource]:
    """The cleaned runs in the order of their names, and then in that of the trials' decisions."""
    runs = [name[2] for name in stored.journal.current if name[:2] == (out.EPOCHS.stage, label)]
    runs.sort(key=in_natural_order)
    yield _in_order(stored, label, runs)
    decisions = stored.read(out.QUALITY, label)["decisions"]
    listed = [row["run"] for row in decisions if row["type"] == "trial"]
    yield _in_order(stored, label, sorted(runs, key=[*listed, *runs].index))


def _in_order(stored: Reader, label: str, runs: list[str | int]) -> TrialSource:
    source = {
        "cleaning": out.CLEANING.need(label),
        "runs": [out.EPOCHS.need(label, run) for run in runs],
    }
    if "block_size" in stored.read(out.EPOCHS, label, runs[0]):
        return source
    return source | {"continuous": [out.CONTINUOUS.need(label, run) for run in runs]}
