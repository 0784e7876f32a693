"""Arguments and output that several commands share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import click

from hpcconn.errors import InputError

_Command = TypeVar("_Command", bound=Callable[..., None])
PATH = click.Path(path_type=Path)

workers_option = click.option(
    "--workers",
    type=click.IntRange(0),
    help="Local processes, when not under MPI; 0 runs tasks in this one.  [default: what the "
    "job's CPUs and memory allow; at most 8 outside a job]",
)
study_argument = click.argument("study", type=PATH)


def job_options(command: _Command) -> _Command:
    """Those of every command that `submit` can start."""
    stop_file = click.option(
        "--stop-file", type=PATH, help="Stop when this file appears, as for results/STOP."
    )
    ranks = click.option(
        "--ranks", type=click.IntRange(1), help="Refuse unless MPI has this many ranks."
    )
    return workers_option(ranks(stop_file(command)))


@contextmanager
def option_problems() -> Iterator[None]:
    """Report a settings model's complaints as those of the options that filled it."""
    from pydantic import ValidationError

    try:
        yield
    except ValidationError as invalid:
        raise InputError(
            *(
                "".join(f"--{str(key).replace('_', '-')}: " for key in error["loc"][:1])
                + f"{error['msg'].removeprefix('Value error, ')}."
                for error in invalid.errors()
            )
        ) from None


def results_folder(path: Path) -> Path:
    """A results folder, given itself or its study file."""
    if path.suffix.lower() != ".toml" or path.is_dir():
        return path
    from hpcconn.config.loading import load_study

    return load_study(path).output


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Text to the left and numbers to the right of their columns."""
    lines = [header, *rows]
    cells = [[f"{v:,}" if isinstance(v, int) else str(v) for v in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = ["<" if isinstance(value, str) else ">" for value in lines[-1]]
    for line in cells:
        columns = zip(line, sides, widths, strict=True)
        click.echo("  ".join(f"{cell:{side}{width}}" for cell, side, width in columns).rstrip())
