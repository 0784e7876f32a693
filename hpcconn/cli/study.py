"""The commands that start from a study file."""

import json
from importlib import resources
from pathlib import Path

import click

from hpcconn.cli import extras
from hpcconn.cli.common import (
    PATH,
    job_options,
    option_problems,
    print_table,
    study_argument,
    workers_option,
)
from hpcconn.errors import InputError

_MEMORY_IS_GUESSED = (
    "# The inputs were not read, so the memory is that of a usual recording of 306 channels. "
    "--check reads them, and --memory sets it."
)


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@workers_option
def demo(folder: Path, workers: int | None) -> None:
    """Simulate a small group study in DIR, run it, and say what was found."""
    from hpcconn.commands.demo import run_demo

    click.echo(run_demo(folder, workers), nl=False)


@click.command()
@click.argument("study", type=PATH, default="study.toml")
def init(study: Path) -> None:
    """Write a commented study file, by default study.toml."""
    study = study / "study.toml" if study.is_dir() else study
    try:
        with open(study, "xb") as file:
            file.write(resources.files("hpcconn.config").joinpath("example.toml").read_bytes())
    except FileExistsError:
        raise InputError(f"{study} exists already. Name another file.") from None
    except OSError as error:
        raise InputError(f"{study} cannot be written: {error.strerror}.") from None
    click.echo(f"Wrote {study}. Edit it, and then try `hpcconn check` on it.")


@click.command()
@study_argument
def check(study: Path) -> None:
    """Validate settings and inputs, list the subjects, and estimate tasks, memory and disk."""
    from hpcconn.commands.check import check_study, in_bytes
    from hpcconn.config.loading import read_study

    loaded, problems = read_study(study)
    needs = check_study(loaded, problems)
    about = "" if needs.exact else "about "
    click.echo(f"{study} and its inputs are in order.\n")
    click.echo("\n".join(needs.subjects) + "\n")
    if needs.events:
        click.echo("Events of all subjects, with their trials before any rejection:")
        print_table(["event", "found", "trials", "use"], needs.events)
        click.echo()
    if needs.conditions:
        click.echo("What each condition keeps of its events' trials, before any rejection:")
        print_table(["condition", "trials", "kept", "no value", "fewest kept"], needs.conditions)
        click.echo()
    click.echo(f"Grid: {about}{needs.size.n_kept:,} sources and {needs.size.n_pairs:,} pairs\n")
    print_table(["stage", "tasks"], [*needs.tasks.items(), ("all", sum(needs.tasks.values()))])
    memory, n_ranks = needs.memory, loaded.slurm.tasks
    click.echo(
        f"\nMemory: about {in_bytes(memory.worker)} a worker, and "
        f"{in_bytes(memory.coordinator)} for the coordinator\n"
        f"Memory a rank: about {in_bytes(memory.of_a_rank(n_ranks))}, or with a margin "
        f"--mem-per-cpu={memory.to_request(n_ranks)}"
    )
    if memory.temporary:
        click.echo(f"Temporary folder (TMPDIR): at most {in_bytes(memory.temporary)} a worker")
    advice = f".{needs.disk_advice}" if needs.disk_advice else ""
    click.echo(
        f"Disk: about {in_bytes(needs.disk)} in {needs.files:,} files "
        f"({in_bytes(needs.disk_free)} is free){advice}"
    )


@click.command()
@study_argument
@job_options
@click.option(
    "--until",
    type=click.Choice(["cleaning"]),
    help="Stop there, and write the report so far with every ICA component.",
)
def run(
    study: Path, workers: int | None, ranks: int | None, stop_file: Path | None, until: str | None
) -> None:
    """Run or resume: on the local cores, or on the ranks of mpiexec or srun."""
    from hpcconn.engine.signals import catch_signals

    catch_signals()  # before the slow imports
    from hpcconn.commands.run import run_study

    run_study(study, workers, ranks, stop_file, until=until)


@click.command()
@study_argument
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def status(study: Path, as_json: bool) -> None:
    """Show done, pending and failed work, by stage and by subject.

    STUDY is a study file, or its results folder, which needs only to be readable.
    """
    from hpcconn.commands.status import remarks, study_status

    found = study_status(study)
    if as_json:
        click.echo(json.dumps(found, indent=2))
        return
    for kind in ("stage", "subject"):
        rows = [(name, *counts.values()) for name, counts in found[f"{kind}s"].items()]
        print_table([kind, *found["tasks"]], rows)
        click.echo()
    for line in remarks(found):
        click.echo(line)
    click.echo(f"State: {found['state']}" + (f" ({found['running']})" if found["running"] else ""))
    if found["log"]:
        click.echo(f"Log: {found['log']}")


@click.command()
@study_argument
@click.option(
    "--threshold",
    "thresholds",
    type=click.FloatRange(0, min_open=True),
    multiple=True,
    help="A t threshold to try; repeat for more.",
)
@click.option(
    "--max-spread",
    "spreads",
    type=click.FloatRange(0, 0.08),
    multiple=True,
    help="A spread to try, in m; repeat for more.",
)
@workers_option
def preview(
    study: Path, thresholds: tuple[float, ...], spreads: tuple[float, ...], workers: int | None
) -> None:
    """Count the pairs and bundles that each threshold and spread gives, without p-values."""

    from hpcconn.commands.preview import preview
    from hpcconn.config.loading import load_study

    if not load_study(study).connectivity.metrics:
        raise InputError(
            f"{study} has no connectivity.metrics, so there are no bundles to preview. Tests on "
            "parcels' signals form none: use `hpcconn run`."
        )
    if rows := preview(study, thresholds, spreads, workers):
        columns = [name for name in rows[0] if any(row[name] != "" for row in rows)]
        print_table(columns, [[row[name] for name in columns] for row in rows])


@click.command()
@study_argument
@click.argument("action", metavar="[-- COMMAND [OPTIONS]]", nargs=-1)
@click.option("--partition", help="Slurm partition.")
@click.option("--account", help="Slurm account.")
@click.option("--tasks", type=click.IntRange(1), help="MPI ranks, of which one coordinates.")
@click.option("--time", help="Time limit of one attempt, as in 2:00:00.")
@click.option("--memory", help="Memory a rank, as in 2G.")
@click.option(
    "--module", "--modules", "modules", multiple=True, help="A module to load; repeatable."
)
@click.option("--mpi", help="srun's MPI plugin, such as pmi2 or pmix.  [default: to suit the MPI]")
@click.option("--image", type=PATH, help="An Apptainer or Singularity image to run.")
@click.option("--max-requeues", type=click.IntRange(0), help="Requeues, for time or after faults.")
@click.option("--dry-run", is_flag=True, help="Print the job, and neither read inputs nor submit.")
@click.option("--check", is_flag=True, help="Read the inputs in any case, to know the memory.")
@click.option("--no-check", is_flag=True, help="Leave the reading of inputs to the job.")
def submit(
    study: Path,
    action: tuple[str, ...],
    dry_run: bool,
    check: bool,
    no_check: bool,
    **options: object,
) -> None:
    """Check the study, then write and submit its Slurm job. Options override [slurm].

    The job runs the study, or the `sweep` or `sensitivity` that follows `--`, with its options.
    """
    from hpcconn.cluster import container, job
    from hpcconn.commands.check import check_study
    from hpcconn.commands.memory import Memory
    from hpcconn.commands.preflight import settings_problems
    from hpcconn.config.loading import read_study

    loaded, problems = read_study(study)
    with option_problems():
        settings = job.job_settings(loaded, options)
    if unseen := container.unseen_problems(loaded):
        raise InputError(*problems, *unseen)
    problems += [] if dry_run else job.submit_problems(settings)
    plan_extra = extras.from_words(action, study) if action else None
    if reads_inputs := check or not (dry_run or no_check):
        memory = check_study(loaded, problems).memory
    elif problems := [*problems, *settings_problems(loaded)]:
        raise InputError(*problems)
    else:
        memory = Memory.before_the_grid(loaded)
        if not (settings.memory or settings.memory_option):
            click.echo(_MEMORY_IS_GUESSED, err=True)
    if plan_extra:
        extra = plan_extra(loaded)
        for other in extra.studies if reads_inputs else ():
            check_study(other, [])
        memory = Memory.before_the_grid(loaded, extra)
    script = job.render(loaded, settings, memory, action or ["run"])
    if dry_run:
        click.echo(script, nl=False)
        return
    number = job.submit(script)
    click.echo(f"Submitted batch job {number}")
    click.echo(f"Its log will be {loaded.file.parent / f'hpcconn-{number}.log'}")


COMMANDS = [demo, init, check, run, status, preview, submit]
