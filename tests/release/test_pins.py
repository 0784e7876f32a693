"""A corrected method must recompute: numbers may move only together with their key."""

import copy
import json
import re
from collections import defaultdict

import numpy as np
import pytest
from pydantic import TypeAdapter, ValidationError

from docs import generate
from hpcconn.analyses.sensitivity import outputs as sensitivity
from hpcconn.engine.task import Need
from hpcconn.methods.metrics.table import METRICS
from hpcconn.outputs.items import Value
from hpcconn.outputs.output import OUTPUTS
from hpcconn.store.chunks import ChunkValues
from tests.release import pins

PINNED = json.loads(pins.PINS.read_text())


def _pattern(item):
    prefix = rf"{item.prefixed_by[0]}\d+_" if item.prefixed_by else ""
    name = "|".join(METRICS) if item.named_by_metric else item.name
    number = r"\d+" if item.numbered_by else ""
    return f"({prefix})(?:{name})({number})"


def _fits(item, value, lengths):
    """`lengths` has those of the dimensions that were seen beside this item, by name."""
    if isinstance(item, Value):
        try:
            TypeAdapter(item.type).validate_python(value, strict=True)
        except ValidationError:
            return False
        return True
    if not (isinstance(value, np.ndarray) and np.issubdtype(value.dtype, getattr(np, item.dtype))):
        return False
    names = item.dimensions.split()
    if value.ndim < len(names):
        names = [name for name in names if not name.startswith("[")]
    return value.ndim == len(names) and all(
        length == (int(name) if name.isdigit() else lengths.setdefault(name, length))
        for name, length in zip(names, value.shape, strict=True)
    )


def _departures(output, stored):
    """How the items of one task differ from their declaration."""
    undeclared, lengths = set(stored), defaultdict(dict)
    for item in output.items:
        matches = [match for name in stored if (match := re.fullmatch(_pattern(item), name))]
        if not (matches or item.optional):
            yield f"{output.stage} lacks {item.name}"
        for match in matches:
            undeclared.discard(match[0])
            if not _fits(item, stored[match[0]], lengths[match.groups()]):
                yield f"{output.stage}: {match[0]} is not as declared"
    yield from (f"{output.stage}: {name} is not declared" for name in undeclared)


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """The pins, and the departures of every task of their studies."""
    departures = set()

    def look_at(graph):
        for name in graph.journal.current:
            stored = graph.output(Need(name))
            if isinstance(stored, ChunkValues):
                stored = {"values": np.array([*map(stored.read, range(stored.chunk.n_rows))])}
            departures.update(_departures(OUTPUTS[name[0]], stored))

    return pins.measure(tmp_path_factory.mktemp("pins"), look_at), departures


@pytest.fixture
def found(measured):
    return measured[0]


def test_no_number_moves_under_the_same_key(found):
    assert not pins.moved_silently(PINNED, found), "raise the `version` of these tasks"


def test_the_keys_are_the_pinned_ones(found):
    keys = [{task: pin["key"] for task, pin in each.items()} for each in (found, PINNED)]
    assert keys[0] == keys[1], "if users are to recompute these: python -m tests.release.pins"


def test_a_change_of_sign_or_of_one_percent_is_noticed():
    for factors in ([1, 1, -1], [1, 1.01, 1.01]):
        changed = copy.deepcopy(PINNED)
        numbers = changed["power by compute_power in dics"]["numbers"]
        numbers["power"] = [a * b for a, b in zip(numbers["power"], factors, strict=True)]
        assert pins.moved_silently(PINNED, changed) == {"power by compute_power in dics": ["power"]}


def test_every_stage_is_pinned_and_stores_what_it_declares(measured):
    found, departures = measured
    assert {pin["stage"] for pin in found.values()} >= set(OUTPUTS)
    assert not departures


@pytest.mark.parametrize(
    "change",
    [
        {"vertices0": np.zeros((5, 3), np.float32)},
        {"vertices0": np.zeros(5)},
        {"vertices0": np.zeros((5, 2))},
        {"vertices": np.zeros((5, 3))},
        {"derived": 1},
        {"derived": None},
    ],
)
def test_a_departure_from_the_declaration_is_noticed(change):
    stored = {"solution": np.zeros((5, 15), np.float32), "derived": True}
    stored |= {"vertices0": np.zeros((5, 3)), "triangles0": np.zeros((6, 3), np.int32)}
    assert not list(_departures(OUTPUTS["head-model"], stored))
    changed = {name: value for name, value in (stored | change).items() if value is not None}
    assert len(list(_departures(OUTPUTS["head-model"], changed))) == 1


def test_the_flow_chart_has_every_stage_of_a_run():
    drawn = set(re.findall(r"\w\[([\w-]+)\]", generate.flow_chart()))
    assert set(OUTPUTS) - drawn == {
        *("preview", "preview-hits", "preview-tiles"),
        *("head", "simulations"),
        *sensitivity.STAGES,
    }
