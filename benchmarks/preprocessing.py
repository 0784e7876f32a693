"""From a raw run of ds000117's size to its trials, beside plain MNE.

Both sides are timed by the CPU, so that waiting for the disk counts for neither.
"""

import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import mne
import numpy as np

from benchmarks import raw_run
from benchmarks.harness import Row
from hpcconn.config.loading import load_study
from hpcconn.engine.mpi import World
from hpcconn.engine.session import open_session
from hpcconn.engine.task import with_needs
from hpcconn.methods.spectra.estimators import make_basis
from hpcconn.pipeline.recordings import raw_files
from hpcconn.pipeline.recordings.preprocessing import subject_tasks
from hpcconn.pipeline.recordings.trial_source import open_trials, trial_source
from hpcconn.pipeline.spectra.csds import mean_spectra
from hpcconn.recordings.raw import meg_names
from hpcconn.recordings.trials import Trials
from hpcconn.simulation.study import to_toml
from hpcconn.store.folder import ResultsFolder

SLOW = True
BADS = [raw_run.NOISY, raw_run.FLAT]
T = TypeVar("T")


def cpu_seconds(call: Callable[[], T]) -> tuple[float, T]:
    started = time.process_time()
    value = call()
    return time.process_time() - started, value


def write_study(folder: Path, **preprocessing: Any) -> Any:
    sections = {
        "study": {"subjects": ["s"], "conditions": list(raw_run.CODES)},
        "input": {"raw": "{subject}_raw.fif"},
        "preprocessing": preprocessing,
        "epochs": {"trigger_codes": raw_run.CODES},
        "anatomy": {"use_template": True},
    }
    (folder / "study.toml").write_text(to_toml(sections))
    return load_study(folder / "study.toml")


def preprocess(study: Any) -> dict[str, Any]:
    """Hash the run, and compute and store its tasks in this process. Returns the trials' source."""
    shutil.rmtree(study.output, ignore_errors=True)
    with open_session(ResultsFolder(study.output), World(), 0, None) as session:
        graph = session.begin({}).run(lambda: subject_tasks(study, "s"))
        session.raise_failures(graph)
        session.journal.end("done")
    return with_needs(trial_source(study, "s"), graph.output)


def _difference(trials: Trials, epochs: mne.Epochs) -> float:
    """The norm of our gradiometers' difference from MNE's, in percent."""
    if len(trials.events) != len(epochs):
        raise RuntimeError(f"hpcconn kept {len(trials.events)} trials, and MNE {len(epochs)}")
    names, squares = [n for n in meg_names(trials.info) if n[-1] != "1"], np.zeros(2)
    for indices, batch in trials.batches(names, np.arange(0, len(epochs), 5)):
        expected = epochs.get_data(names, item=indices)
        squares += np.sum((batch - expected) ** 2), np.sum(expected**2)
    return 100 * float(np.sqrt(squares[0] / squares[1]))


def _to_trials(folder: Path, run: Path) -> Iterator[Row]:
    lines = "".join(f"s,channel,{name},bad\n" for name in BADS)
    (folder / "bad.csv").write_text("subject,type,name,status\n" + lines)
    study = write_study(folder, steps=["maxwell", "filter", "reject"], overrides="bad.csv")
    ours, source = cpu_seconds(lambda: preprocess(study))
    peer, epochs = cpu_seconds(lambda: raw_run.mne_trials(run, BADS))
    yield Row("Raw to trials: SSS, filter, epochs", ours, peer, "MNE", at_least=4)
    trials = open_trials(source)
    yield Row("Their difference from MNE's", _difference(trials, epochs), unit="%")
    del epochs
    stored = sum(path.stat().st_size for path in study.output.rglob("*") if path.is_file())
    size = run.stat().st_size
    yield Row("What that stores", stored / 1e6, size / 1e6, "The raw file", at_most=0.5, unit="MB")

    names, every = meg_names(trials.info), np.arange(len(trials.events))
    spent, _ = cpu_seconds(lambda: sum(1 for _ in trials.batches(names)))
    yield Row("Reading every trial", spent)
    basis = make_basis(
        trials.times, trials.info["sfreq"], (0, 0.4), (17, 25), "morlet", frequency_step=1
    )
    spent, _ = cpu_seconds(lambda: mean_spectra(trials, names, [basis], [every]))
    yield Row("One band's CSD of them, reading included", spent)
    (inspection,) = raw_files.PLANNER.inspections(study)
    spent, _ = cpu_seconds(lambda: inspection.function(**inspection.arguments))
    yield Row("`check` of the run, which reads every sample", spent)


def _default_recipe(folder: Path, run: Path) -> Iterator[Row]:
    ours, source = cpu_seconds(lambda: preprocess(write_study(folder)))
    peer, cleaned = cpu_seconds(lambda: raw_run.mne_default_recipe(run))
    if (bad := set(source["continuous"][0]["bad_channels"])) != set(cleaned.bad_channels):
        raise RuntimeError(f"hpcconn found {bad} bad, and MNE {cleaned.bad_channels}")
    yield Row("The default recipe, with bad channels and ICA", ours, peer, "MNE", at_least=4)
    counts = len(source["cleaning"]["removed"]), len(cleaned.removed)
    work = "Their difference, with {} components removed here and {} by MNE".format(*counts)
    yield Row(work, _difference(open_trials(source), cleaned.epochs), unit="%")


def rows(seconds: float = raw_run.SECONDS) -> Iterator[Row]:
    """Takes about four minutes, 6 GB of memory and 1 GB in the temporary folder."""
    with tempfile.TemporaryDirectory() as name, mne.use_log_level("error"):
        folder = Path(name)
        # A short run first, so that neither side pays for imports.
        run = raw_run.write_run(folder / "s_raw.fif", seconds=25, sfreq=125)
        preprocess(write_study(folder, ica={"components": 4}))
        run.unlink()
        raw_run.write_run(run, seconds=seconds)
        yield from _to_trials(folder, run)
        yield from _default_recipe(folder, run)
