"""The command that hands a study to Slurm."""

from pathlib import Path

import click

from hpcconn.cli.common import PATH, option_problems, study_argument
from hpcconn.errors import InputError


@click.command()
@study_argument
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
@click.option("--max-requeues", type=click.IntRange(0), help="Requeues at the time limit.")
@click.option("--dry-run", is_flag=True, help="Print the job, and neither read inputs nor submit.")
@click.option("--no-check", is_flag=True, help="Leave the reading of inputs to the job.")
def submit(study: Path, dry_run: bool, no_check: bool, **options: object) -> None:
    """Check the study, then write and submit its Slurm job. Options override [slurm]."""
    from hpcconn.cluster import container, job
    from hpcconn.commands.check import check_study
    from hpcconn.commands.preflight import settings_problems
    from hpcconn.config.loading import read_study

    loaded, problems = read_study(study)
    with option_problems():
        settings = job.job_settings(loaded, options)
    if unseen := container.unseen_problems(loaded):
        raise InputError(*problems, *unseen)
    problems += [] if dry_run else job.submit_problems(settings)
    if not (dry_run or no_check):
        check_study(loaded, problems)
    elif problems := [*problems, *settings_problems(loaded)]:
        raise InputError(*problems)
    script = job.render(loaded, settings)
    if dry_run:
        click.echo(script, nl=False)
        return
    number = job.submit(script)
    click.echo(f"Submitted batch job {number}")
    click.echo(f"Its log will be {loaded.file.parent / f'hpcconn-{number}.log'}")


COMMANDS = [submit]
