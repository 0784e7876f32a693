"""The public surface. surface-N.txt has what release N added, and never changes.

surface.txt has what is not yet released. Running this module renews that file alone.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest

import hpcconn
from docs.generate import choices, sections
from hpcconn.cli import commands
from hpcconn.export.formats import FORMATS
from hpcconn.methods.metrics.table import METRICS
from tests.release.support import RELEASES, from_git

FOLDER = Path(__file__).parent
# A released default that gave wrong results, and the line in its place. The changelog has each.
CORRECTED = {"[spectra] frequency_step = 2.0": "[spectra] frequency_step"}


def callable_lines(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else place
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{name}({position}: {parameter.name}{default})"
    returned = inspect.signature(function).return_annotation
    if dataclasses.is_dataclass(returned):
        yield from (f"{name}().{field.name}" for field in dataclasses.fields(returned))


def surface():
    for name, command in commands.commands.items():
        yield f"hpcconn {name}"
        for parameter in command.params:
            yield from (f"hpcconn {name} {word}" for word in parameter.opts)
    yield "[regions] NAME"
    for name, model in sections():
        for key, field in model.model_fields.items():
            plain = isinstance(field.default, str | int | float | tuple)
            yield f"[{name}] {key}" + (f" = {json.dumps(field.default)}" if plain else "")
            yield from (f"[{name}] {key}: {choice}" for choice in choices(field.annotation))
    yield from (f"metric {name}" for name in (*METRICS,))
    yield from (f"format {name}" for name in FORMATS)
    owners = {"hpcconn": hpcconn, "hpcconn.figures": hpcconn.figures, "results": hpcconn.Results}
    for prefix, owner in owners.items():
        for name in getattr(owner, "__all__", [n for n in dir(owner) if n[0] != "_"]):
            if inspect.isfunction(value := getattr(owner, name)):
                yield from callable_lines(f"{prefix}.{name}", value)
            else:
                yield f"{prefix}.{name}"


def lines_of(pattern):
    return {line for path in FOLDER.glob(pattern) for line in path.read_text().splitlines()}


def unreleased():
    lines, released = list(surface()), lines_of("surface-*.txt")
    gone = {CORRECTED.get(line, line) for line in released} - set(lines)
    assert not gone, f"programs rely on these: {sorted(gone)}"
    return [line for line in lines if line not in released]


def test_the_public_surface_is_the_pinned_one():
    assert set(unreleased()) == lines_of("surface.txt"), "if this is meant, run `make generated`"


@pytest.mark.parametrize("release", RELEASES)
def test_no_line_of_a_release_was_deleted_by_hand(release):
    pinned = from_git("show", f"{RELEASES[release]}:tests/release/surface.txt").decode()
    assert set(pinned.splitlines()) <= lines_of("surface-*.txt")


def test_a_released_name_that_is_gone_stops_the_renewal(monkeypatch):
    others = {name: each for name, each in commands.commands.items() if name != "demo"}
    monkeypatch.setattr(commands, "commands", others)
    with pytest.raises(AssertionError, match="hpcconn demo --workers"):
        unreleased()


if __name__ == "__main__":
    (FOLDER / "surface.txt").write_text("".join(f"{line}\n" for line in unreleased()))
