"""Files of laboratories' software, with events, cuts and marks, written from the specifications."""

import json
from datetime import UTC, datetime, timedelta

import h5py
import numpy as np
import scipy.io

from tests.eeg import support
from tests.eeg.support import SFREQ, STEP
from tests.simulated.eeg import CLINICAL


def _for_scipy(value):
    """A list of dicts is an array of structs, and any other list a cell."""
    if isinstance(value, dict):
        return {key: _for_scipy(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    is_structs = value and isinstance(value[0], dict)
    array = np.empty(len(value), [(key, object) for key in value[0]] if is_structs else object)
    for at, item in enumerate(value):
        array[at] = tuple(_for_scipy(item).values()) if is_structs else _for_scipy(item)
    return array


def _put(group, name, value):
    """Store `value` as MATLAB 7.3 does: arrays transposed, and cells as references."""

    def references(parent, key, items):
        pool = group.file.require_group("#refs#")
        stored = [[_put(pool, f"r{len(pool)}", item).ref] for item in items]
        return parent.create_dataset(key, data=stored, dtype=h5py.ref_dtype)

    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, item in value.items():
            _put(node, key, item)
    elif isinstance(value, list) and not value:
        node, kind = group.create_dataset(name, data=np.zeros(2, np.uint64)), "double"
        node.attrs["MATLAB_empty"] = np.uint8(1)
    elif isinstance(value, list) and isinstance(value[0], dict):
        node, kind = group.create_group(name), "struct"
        for key in value[0]:
            references(node, key, [item[key] for item in value])
    elif isinstance(value, list):
        group.create_group(name)  # holds the name while the items take theirs
        cell = references(group, f"{name} items", value)
        del group[name]
        group.move(cell.name, name)
        node, kind = group[name], "cell"
    elif isinstance(value, str):
        codes = np.frombuffer(value.encode("utf-16-le"), np.uint16)
        node, kind = group.create_dataset(name, data=codes[:, None]), "char"
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).T * 1.0), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def write_mat(path, variables, hdf5=False):
    if not hdf5:
        scipy.io.savemat(path, _for_scipy(variables), appendmat=False)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def write_set(path, data, events=(), hdf5=False, **fields):
    """`data` (channel, time) or (channel, time, epoch) go to a .fdt. `events`: (type, latency)."""
    (1e6 * data.T).astype("<f4").tofile(path.with_suffix(".fdt"))
    dataset = {
        "data": f"{path.stem}.fdt",
        "chanlocs": [{"labels": name} for name in CLINICAL],
        "event": [{"type": kind, "latency": latency} for kind, latency in events],
        **dict(zip(("nbchan", "pnts", "trials"), (*data.shape, 1), strict=False)),
        **{"srate": SFREQ, "xmin": 0},
    }
    return write_mat(path, {"EEG": dataset | fields}, hdf5)


def write_set_of_epochs(path, trials, events, originals=None, **more):
    """`trials` (epoch, channel, time) start at -0.2 s. Each has `events`, as (type, ms).

    originals: the sample of each epoch's zero in the recording that it was cut from.
    """
    listed, epochs, length = [], [], trials.shape[2]
    for at, own in enumerate(events):
        epochs.append(
            {
                "event": len(listed) + np.arange(1, len(own) + 1),
                "eventtype": [kind for kind, _ in own],
                "eventlatency": [ms for _, ms in own],
            }
        )
        for kind, ms in own:
            shift = ms * SFREQ / 1000
            latency = at * length + 0.2 * SFREQ + shift + 1
            listed.append({"type": kind, "latency": latency, "epoch": at + 1})
            if originals:
                listed[-1]["urevent"] = len(listed)
                more.setdefault("urevent", []).append({"latency": originals[at] + shift + 1})
    times = {"xmin": -0.2, "xmax": -0.2 + (length - 1) / SFREQ}
    return write_set(path, trials.transpose(1, 2, 0), event=listed, epoch=epochs, **times, **more)


def write_vhdr(path, data, markers=(), header=""):
    """`markers`: ("type,description", sample). `header` has further lines of [Common Infos]."""
    support.write_brainvision(path, data)
    path.write_text(path.read_text().replace("[Binary Infos]", f"{header}\n[Binary Infos]"))
    with path.with_suffix(".vmrk").open("a") as file:
        for number, (text, sample) in enumerate([("New Segment,", 0), *markers], 1):
            file.write(f"Mk{number}={text},{sample + 1},1,0\n")
    return path


def write_edf(path, data, names=CLINICAL, filters=None, starts=None, notes=(), status=None):
    """In records of 1 s. With their `starts` it is an EDF+D, and `notes` are (s, duration, text).

    data: a row for each channel, which may differ in length. status: BioSemi's, in a BDF.
    """
    width, n_records = (3 if path.suffix == ".bdf" else 2), len(data[0]) // SFREQ
    rows, names = [np.rint(row / STEP) for row in data], list(names)
    if status is not None:
        rows, names = [*rows, status], [*names, "Status"]
    signals = [
        row.astype("<i4").reshape(-1, 1).view(np.uint8)[:, :width].reshape(n_records, -1)
        for row in rows
    ]
    if starts is not None:
        texts = [f"+{start}\x14\x14\0" for start in starts]
        texts[0] += "".join(f"+{at}\x15{long}\x14{text}\x14\0" for at, long, text in notes)
        padded = b"".join(text.encode().ljust(180, b"\0") for text in texts)
        signals.append(np.frombuffer(padded, np.uint8).reshape(n_records, -1))
        names.append("EDF Annotations")
    count = len(names)
    physical = [30000 if name == "Status" else 1500 for name in names]
    columns = [
        (8, ["0"]), (80, ["X", "X"]), (8, ["01.01.20", "00.00.00", 256 * (count + 1)]),
        (44, ["" if starts is None else "EDF+D"]), (8, [n_records, 1]), (4, [count]),
        (16, names), (80, [""] * count), (8, ["uV"] * count),
        (8, [-top for top in physical] + physical + [-30000] * count + [30000] * count),
        (80, filters or [""] * count), (8, [each.shape[1] // width for each in signals]),
        (32, [""] * count),
    ]  # fmt: skip
    header = "".join(str(value).ljust(size) for size, values in columns for value in values)
    path.write_bytes(header.encode() + np.hstack(signals).tobytes())
    return path


def write_mff(path, stretches, pause=0.0, events=()):
    """By EGI's own library. `stretches` are (33, time) in V, `events` (code, s), `pause` in s."""
    import mffpy

    start = datetime(2020, 1, 1, 9, 0, 0, 1, tzinfo=UTC)
    signal = mffpy.bin_writer.BinWriter(SFREQ)
    for at, data in enumerate(stretches):
        signal.add_block((1e6 * data).astype(np.float32), round(1e6 * pause) if at else None)
    writer = mffpy.Writer(str(path))
    writer.addxml("fileInfo", recordTime=start)
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(signal)
    if events:
        listed = [
            {"beginTime": start + timedelta(seconds=at), "duration": 1000, "code": code}
            for code, at in events
        ]
        writer.addxml("eventTrack", "Events_a.xml", name="a", trackType="EVNT", events=listed)
    writer.write()
    return path


def write_fieldtrip(path, trials, names=CLINICAL, sfreq=SFREQ, hdf5=False, **fields):
    """`trials` are (channel, time) each, and start at -0.2 s."""
    times = [np.arange(trial.shape[1]) / sfreq - 0.2 for trial in trials]
    struct = {"label": list(names), "trial": list(trials), "time": times, "fsample": sfreq}
    return write_mat(path, {"cleaned": struct | fields}, hdf5)


def write_fil(path, data, places, dtype=">f4", fiducials=None):
    """`data` (sensor, time) in T, of radial sensors at `places` (sensor, 3) in m."""
    (1e15 * data.T).astype(dtype).tofile(path)
    stem = path.name.removesuffix("meg.bin")
    names = [f"G2-{at}-Z" for at in range(len(data))]
    channels = "".join(f"{name}\tMEGMAG\tfT\tgood\n" for name in names)
    path.with_name(f"{stem}channels.tsv").write_text(f"name\ttype\tunits\tstatus\n{channels}")
    rows = np.hstack([1000 * places, places / np.linalg.norm(places, axis=1, keepdims=True)])
    lines = ("\t".join([name, *map(str, row)]) for name, row in zip(names, rows, strict=True))
    table = "name\tPx\tPy\tPz\tOx\tOy\tOz\n" + "\n".join(lines)
    path.with_name(f"{stem}positions.tsv").write_text(table)
    about = {"SamplingFrequency": SFREQ, "PowerLineFrequency": 50}
    path.with_suffix(".json").write_text(json.dumps(about))
    if fiducials:
        coils = {"HeadCoilCoordinates": fiducials}
        path.with_name(f"{stem}coordsystem.json").write_text(json.dumps(coils))
    return path
