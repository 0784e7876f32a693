"""The commands that start from a results folder."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from hpcconn.cli.common import PATH, print_table, results_folder
from hpcconn.errors import IncompleteResults, RunStopped
from hpcconn.export.formats import FORMATS


@contextmanager
def _outdated_results_named(path: Path) -> Iterator[None]:
    """Say once what is known to be wrong, in place of a Python warning at every read."""
    from hpcconn.results.corrections import OutdatedResults
    from hpcconn.results.opening import open_results
    from hpcconn.results.reader import reader

    for correction in reader(open_results(results_folder(path))).corrections:
        click.echo(f"Warning: {correction.message}", err=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OutdatedResults)
        yield


@click.command()
@click.argument("results", type=PATH)
def verify(results: Path) -> None:
    """Check every checksum in RESULTS, a results folder or its study file."""
    from hpcconn.engine.task import label
    from hpcconn.store import upkeep
    from hpcconn.store.folder import ResultsFolder
    from hpcconn.store.journal import scope_of

    folder = ResultsFolder(results_folder(results))
    found = upkeep.verify(folder)
    for loss in folder.losses():
        click.echo(loss)
    if found.copy_is_damaged:
        click.echo(f"{folder.journal_copy} has damaged lines. A run writes it again.")
    for record in found.damaged:
        click.echo(f"Missing or damaged: {label(record.name)} ({record.path})")
    for record, error in found.unreadable:
        click.echo(f"Not checked: {label(record.name)}: {error}")
    problems = []
    if found.damaged:
        commands = {scope_of(record.name).partition(" ")[0] or "run" for record in found.damaged}
        problems.append(
            f"{len(found.damaged)} of {found.count:,} files are missing or damaged. "
            f"{', then '.join(f'`hpcconn {name}`' for name in sorted(commands))} recomputes them."
        )
    if unchecked := found.count - found.n_checked:
        problems.append(
            f"{unchecked:,} files were not checked, and are left as they are. Verify again later; "
            "a file that stays unreadable is recomputed once you delete it."
        )
    if problems:
        raise IncompleteResults(" ".join(problems))
    click.echo(f"All {found.count:,} files are intact.")


@click.command()
@click.argument("results", type=PATH)
@click.option("--dry-run", is_flag=True, help="Say what would be deleted, and change nothing.")
@click.option("--sweep", is_flag=True, help="Delete the outputs of the latest sweep too.")
def clean(results: Path, dry_run: bool, sweep: bool) -> None:
    """Delete the outputs of earlier settings from RESULTS, a results folder or its study file."""
    from hpcconn.outputs.output import OUTPUTS
    from hpcconn.store import cleaning
    from hpcconn.store.folder import ResultsFolder

    folder = ResultsFolder(results_folder(results))
    found = (cleaning.survey if dry_run else cleaning.clean)(
        folder, OUTPUTS, ["sweep"] if sweep else []
    )
    if stages := found.by_stage():
        print_table(("Stage", "Files", "MB"), [(s, n, round(size / 1e6)) for s, n, size in stages])
    click.echo(
        f"{'Would delete' if dry_run else 'Deleted'} {_amount(found.useless.values())}, "
        "that the latest run cannot use."
    )
    if found.undecided:
        click.echo(
            f"Kept {_amount(found.undecided)}, that it may still need, since it did not finish. "
            "Run it again, and then clean again."
        )


def _amount(sizes: Collection[int]) -> str:
    return f"{len(sizes):,} files, {sum(sizes) / 1e6:,.0f} MB"


@click.command()
@click.argument("results", type=PATH)
@click.option("--full", is_flag=True, help="Draw every test, band and subject, however many.")
def report(results: Path, full: bool) -> None:
    """Write report.html and its figures in RESULTS, a results folder or its study file."""
    from hpcconn.engine.signals import catch_signals

    catch_signals()  # before the slow imports
    from hpcconn.commands.report import redraw

    with _outdated_results_named(results):
        click.echo(f"Wrote {redraw(results_folder(results), full)}")


@click.command()
@click.argument("results", type=PATH)
@click.option(
    "--format",
    "format_name",
    type=click.Choice(list(FORMATS), case_sensitive=False),
    required=True,
    help="The tool or kind of file to write for.",
)
@click.option(
    "--to",
    "folder",
    metavar="DIR",
    type=PATH,
    required=True,
    help="The folder to write in. A name that ends in .zarr or .csv is that one file itself.",
)
@click.option("--group-only", is_flag=True, help="Leave out the files of single subjects.")
@click.option("--subject", multiple=True, help="Only this subject; repeat for more.")
@click.option("--condition", multiple=True, help="Only this condition; repeat for more.")
@click.option("--contrast", multiple=True, help="Only this contrast; repeat for more.")
@click.option("--metric", multiple=True, help="Only this metric; repeat for more.")
@click.option("--band", multiple=True, help="Only this band; repeat for more.")
@click.option("--window", multiple=True, help="Only this window; repeat for more.")
def export(
    results: Path, format_name: str, folder: Path, group_only: bool, **only: tuple[str, ...]
) -> None:
    """Write RESULTS, a results folder or its study file, in another tool's format."""
    from hpcconn.engine import signals
    from hpcconn.export import writing
    from hpcconn.export.items import Request
    from hpcconn.results.opening import open_results

    request = Request(open_results(results_folder(results)), only, group_only)
    with signals.catching_signals(), _outdated_results_named(results):
        signals.stop.in_task = True  # so that a signal abandons even a long file, and tidies up
        try:
            paths = writing.export(request, format_name, folder)
        except signals.Dropped:
            raise RunStopped(
                f"Stopped by {signals.stop.reason}. The export is incomplete."
            ) from None
        finally:
            signals.stop.in_task = False
    for note in request.notes:
        click.echo(f"Note: {note}", err=True)
    click.echo(f"Wrote {len(paths):,} files in {folder}" if paths[1:] else f"Wrote {paths[0]}")


@click.command()
@click.argument("results", type=PATH)
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, help="By default, any that is free."
)
def view(results: Path, port: int) -> None:
    """Explore RESULTS, a results folder or its study file, in a browser. Ctrl-C ends it."""
    from hpcconn.explorer.server import serve
    from hpcconn.results.opening import open_results

    with _outdated_results_named(results):
        serve(open_results(results_folder(results)), port, click.echo)


COMMANDS = [report, view, export, verify, clean]
