"""What can be told of a recording whose `quality` task could not run, since another failed."""

from hpcconn import outputs as out
from hpcconn.config.study import Study
from hpcconn.engine.task import label as task_label
from hpcconn.outputs.decisions import cleaning_figures, decision_rows
from hpcconn.outputs.items import NamedItems
from hpcconn.outputs.output import Output
from hpcconn.recordings.trials import fates
from hpcconn.results.reader import Reader
from hpcconn.store.arrays import Arrays
from hpcconn.userfiles.textfiles import JsonObject


def quality_so_far(stored: Reader, subject: str, part: Study) -> NamedItems:
    """The `figures` and `decisions` of `out.QUALITY`, with the `failure` among the figures."""
    label, finished = part.label(subject, part.recording), stored.journal.current

    def read(output: Output, *run: str | int) -> Arrays | None:
        return stored.read(output, label, *run) if output.name(label, *run) in finished else None

    runs = {
        str(run): {
            output.stage: found
            for output in (out.CONTINUOUS, out.SEGMENTS, out.EPOCHS)
            if (found := read(output, run)) is not None
        }
        for run in sorted(name[2] for name in finished if name[:2] == (out.CONTINUOUS.stage, label))
    }
    cleaning, sensors = read(out.CLEANING), read(out.SENSORS)
    rows = decision_rows(runs, cleaning, read(out.ICA), read(out.COMPONENTS))
    cut = [stages["epochs"] for stages in runs.values() if "epochs" in stages]
    has_trials = any(run["trials"] for run in cut)
    figures: JsonObject = {
        f"trials_{name}": fates(cut, selection)["kept"] if has_trials else None
        for name, selection in part.conditions.items()
    }
    figures |= cleaning_figures(rows, runs, cleaning, read(out.ALIGNMENT))
    figures |= {"rank": sensors["rank"] if sensors else None, "coregistration_error": None}
    figures |= {"coregistration": "", "anatomy": "", "failure": _failure(stored, subject, label)}
    return {"figures": figures, "decisions": rows}


def _failure(stored: Reader, subject: str, label: str) -> str:
    """The recording's failure, or else the subject's, or else one that affects all subjects."""
    failed = stored.journal.failed
    of_recording = [name for name in failed if label in name[1:]]
    others = [name for name in failed if {subject, *stored.study.labels(subject)} & set(name[1:])]
    name = (of_recording or others or list(failed))[0]
    return f"{task_label(name)}: {failed[name][1]}"
