"""The commands that run something beside a study: `sweep` and `sensitivity`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpcconn.cli.common import job_options, option_problems, study_argument
from hpcconn.errors import InputError

if TYPE_CHECKING:
    from hpcconn.pipeline.extra import PlanExtra

_OF_THE_JOB = ("workers", "ranks", "stop_file")


def _planner(command: str, options: dict[str, Any]) -> "PlanExtra":
    if command == "sweep":
        from hpcconn.analyses.sweep.variants import plan_sweep

        return partial(plan_sweep, varied=options["vary"])
    from hpcconn.analyses.sensitivity.plan import plan_sensitivity
    from hpcconn.analyses.sensitivity.request import Request

    with option_problems():
        request = Request(**{key: each for key, each in options.items() if each not in (None, ())})
    return partial(plan_sensitivity, request=request)


def _run(command: str, study: Path, options: dict[str, Any]) -> None:
    from hpcconn.engine.signals import catch_signals

    catch_signals()  # before the slow imports
    from hpcconn.commands.run import run_study

    job = {key: options.pop(key) for key in _OF_THE_JOB}
    run_study(study, **job, plan_extra=_planner(command, options))


@click.command()
@study_argument
@click.option(
    "--vary",
    metavar="KEY=A,B",
    multiple=True,
    required=True,
    help="A key of the study file and its values, as in statistics.threshold=4,5,6. With several "
    "keys, every combination is run.",
)
@job_options
def sweep(study: Path, **options: Any) -> None:
    """Run the study under other choices too, and show each finding under each of them."""
    _run("sweep", study, options)


@click.command()
@study_argument
@click.option(
    "--strength",
    type=float,
    multiple=True,
    help="A link's squared coherence; repeat for more.  [default: 0.05, 0.1, 0.2, 0.4, 0.8]",
)
@click.option(
    "--subjects",
    type=int,
    multiple=True,
    help="A number of subjects; repeat for more.  [default: 0.5, 1.5 and 2 times the study's]",
)
@click.option(
    "--between",
    nargs=2,
    metavar="REGION REGION",
    help="Two of [regions], parcels or networks.  [default: anywhere]",
)
@click.option(
    "--moment",
    type=float,
    help="Each end's RMS amplitude in the band, in nAm.  [default: twice the background's]",
)
@click.option("--lag", type=float, help="Between the ends, in degrees.  [default: random]")
@click.option(
    "--jitter", type=float, help="The SD of an end's place over subjects, in m.  [default: 0.005]"
)
@click.option(
    "--variation",
    type=float,
    help="The SD of the strength over subjects, as a share of it.  [default: 0]",
)
@click.option("--links", type=int, help="How many to add, one at a time.  [default: 100]")
@click.option("--seed", type=int, help="Of all random draws.  [default: 0]")
@click.option("--contrast", multiple=True, help="Only this contrast; repeat for more.")
@click.option("--metric", multiple=True, help="Only this metric; repeat for more.")
@click.option("--band", multiple=True, help="Only this band; repeat for more.")
@click.option("--window", multiple=True, help="Only this window; repeat for more.")
@job_options
def sensitivity(study: Path, **options: Any) -> None:
    """Add known links to the study's data, and count how often its bundle test finds them."""
    _run("sensitivity", study, options)


COMMANDS = [sensitivity, sweep]


def from_words(words: Sequence[str], study: Path) -> "PlanExtra | None":
    """For `submit`: what a command and its options ask for. None for a plain run."""
    name, *rest = words
    if list(words) == ["run"]:
        return None
    if not (command := next((each for each in COMMANDS if each.name == name), None)):
        raise InputError(
            f"A job cannot run {' '.join(words)!r}. After the study, write `-- sensitivity` or "
            "`-- sweep --vary KEY=A,B`, or nothing for the study alone."
        )
    options = command.make_context(f"hpcconn {name}", [*rest, "--", str(study)]).params
    del options["study"]
    if given := [key for key in _OF_THE_JOB if options.pop(key) is not None]:
        raise InputError(f"--{given[0].replace('_', '-')} is set by the job. Remove it.")
    return _planner(name, options)
