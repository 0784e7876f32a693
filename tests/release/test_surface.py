"""The public surface. A line may be added to surface.txt, and never changed or removed."""

import dataclasses
import inspect
import json
from pathlib import Path

import hpcconn
from docs.generate import choices, sections
from hpcconn.cli import commands
from hpcconn.export.formats import FORMATS
from hpcconn.methods.metrics.table import METRICS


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


def test_the_public_surface_is_the_pinned_one():
    pinned = set(Path(__file__).with_name("surface.txt").read_text().splitlines())
    assert not pinned - set(surface()), "programs rely on these"
    assert not set(surface()) - pinned, "these are new: add them, if they are meant to last"


if __name__ == "__main__":
    print("\n".join(surface()))
