"""python tests/release/answers.py N: records what the archive of format N reads as.

Run it with the release that wrote the archive on PYTHONPATH. It imports nothing from the tests,
so that it works beside any release.
"""

import inspect
import json
import sys
import tarfile
import tempfile
from hashlib import sha256
from itertools import product
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import xarray as xr

import hpcconn

# Of an array's norm. Means and other derived values round differently on other processors.
TOLERANCE = 1e-6


def _digest(value):
    return sha256(json.dumps(value, default=str).encode()).hexdigest()[:8]


def _array(array):
    """A digest of all that is exact. For floats, also their norm and two signed projections."""
    if array.dtype.kind not in "fc":
        return [_digest([array.shape, array.tolist()])]
    numbers = np.stack([array.real, array.imag] if array.dtype.kind == "c" else [array]).ravel()
    finite = np.isfinite(numbers)
    gaps = [np.flatnonzero(~finite).tolist(), numbers[~finite].tolist()]
    numbers = np.where(finite, numbers, 0).astype(float)
    # RandomState's stream is frozen across NumPy's releases.
    weights = np.random.RandomState(0).uniform(-1, 1, (2, len(numbers)))
    sums = np.linalg.norm(numbers), *(weights @ numbers)
    return [_digest([array.shape, array.dtype.kind, gaps]), *(float(f"{x:.8g}") for x in sums)]


def _parts(value, name):
    if isinstance(value, xr.Dataset | xr.DataArray):
        variables = dict(value.variables if isinstance(value, xr.Dataset) else value.coords)
        if isinstance(value, xr.DataArray):
            variables["values"] = value
        for key, variable in variables.items():
            yield f"{name}{key}({','.join(variable.dims)})", _array(variable.values)
            yield from _parts(variable.attrs, f"{name}{key}.")
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield f"{name}(index)", _array(value.index.to_numpy())
        for key, column in pd.DataFrame(value).items():
            yield f"{name}{key}", _array(column.to_numpy())
    elif isinstance(value, mne.BaseEpochs):
        named = {"channels": value.ch_names, "event_id": value.event_id, "events": value.events}
        yield from _parts(named | {"times": value.times, "data": value.get_data()}, name)
    elif isinstance(value, mne.Forward):
        yield from _parts({"gain": value["sol"]["data"], "places": value["source_rr"]}, name)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _parts(item, f"{name}{key}.")
    elif isinstance(value, np.ndarray | float | complex):
        yield name, _array(np.asarray(value))
    else:
        yield name, [_digest(value)]


def fingerprint(value):
    """By variable, coordinate, attribute and column, so that a new one disturbs no other."""
    return dict(_parts(value, ""))


def differences(expected, found):
    """The parts of the `expected` fingerprint that are missing or changed in the one `found`."""

    def same(old, new):
        if new is None or new[0] != old[0]:
            return False
        return len(old) == 1 or np.allclose(new[1:], old[1:], rtol=0, atol=TOLERANCE * old[1])

    return [name for name, old in expected.items() if not same(old, found.get(name))]


def ask(results, name, arguments):
    accessor = getattr(results, name)
    return accessor(**arguments) if inspect.ismethod(accessor) else accessor


def every_answer(results):
    """(accessor, arguments, fingerprint) for every choice of names that these results answer."""
    choices = {
        "subject": results.subjects,
        "contrast": results.contrasts,
        "band": [*results.bands, *(results.settings["networks"] or {}).get("bands", ())],
        "metric": [*dict.fromkeys([*results.metrics, *results.parcel_metrics])],
        "window": results.windows[-1:],
        "seed": list(results.seeds),
    }
    for name in dir(hpcconn.Results):
        if name.startswith("_") or name in ("provenance", "settings", "source_estimate", "variant"):
            continue
        accessor = getattr(results, name)
        parameters = inspect.signature(accessor).parameters if inspect.ismethod(accessor) else ()
        # The arguments of features only choose rows of the whole table.
        keys = [key for key in parameters if choices.get(key) and name != "features"]
        for values in product(*(choices[key] for key in keys)):
            arguments = dict(zip(keys, values, strict=True))
            try:
                answer = ask(results, name, arguments)
            except hpcconn.InputError:
                continue
            yield name, arguments, fingerprint(answer)


def unpack(version, folder):
    """Returns the names of its studies."""
    with tarfile.open(Path(__file__).with_name(f"format-{version}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
        return [each.name for each in archive if each.isdir() and "/" not in each.name]


def recorded(version):
    """Rows of [study, accessor, arguments, fingerprint]."""
    text = Path(__file__).with_name(f"format-{version}.jsonl").read_text()
    return [json.loads(line) for line in text.splitlines()]


def record(version):
    with tempfile.TemporaryDirectory() as folder:
        lines = [
            json.dumps([study, *answer], separators=(",", ":")) + "\n"
            for study in unpack(version, folder)
            for answer in every_answer(hpcconn.open_results(Path(folder) / study))
        ]
    with open(Path(__file__).with_name(f"format-{version}.jsonl"), "x") as file:
        file.writelines(lines)


if __name__ == "__main__":
    record(int(sys.argv[1]))
