"""Words in, exit code out. Commands import what they need late, so that --help is quick."""

import os
from pathlib import Path

import click

from hpcconn.cli import comparison, extras, results, study
from hpcconn.engine import launcher
from hpcconn.errors import HpcconnError, RunStopped
from hpcconn.store.sharing import locked_out
from hpcconn.threads import ONE_THREAD
from hpcconn.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="hpcconn")
def commands() -> None:
    """All-to-all cortical connectivity from MEG and EEG, and its statistics.

    Exit codes: 0 done, 1 a task failed, 2 bad settings or input, 75 stopped early and resumable.
    """


for _command in (*study.COMMANDS, *extras.COMMANDS, *results.COMMANDS, comparison.compare_methods):
    commands.add_command(_command)


def main(arguments: list[str] | None = None) -> None:
    os.environ.update(ONE_THREAD)
    try:
        code = commands.main(arguments, "hpcconn", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        code = error.exit_code
    except click.Abort:
        code = RunStopped.exit_code
    except (HpcconnError, OSError) as error:
        click.echo(f"hpcconn: {error}", err=True)
        if isinstance(error, PermissionError) and isinstance(error.filename, str):
            click.echo(locked_out(Path(error.filename).absolute()), err=True)
        code = getattr(error, "exit_code", 1)
    launcher.leave(code or 0)
