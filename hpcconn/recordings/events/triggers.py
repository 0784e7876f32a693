"""The codes on a trigger channel."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from hpcconn.errors import InputError, note
from hpcconn.recordings.formats.table import as_read
from hpcconn.recordings.raw import find_channel

_USUAL_TRIGGERS = ("STI101", "STI 101", "STI 014", "STI014", "UPPT001", "TRIGGER")
# Lines of a parallel port do not all switch within one sample.
_LONGEST_GLITCH = 0.002
# A parallel port has eight lines. Response buttons are usually wired above them.
_PORT_BITS = 255
_HELD_RATIO = 2  # steps down to a code for each return to idling


def trigger_channel(path: Path, raw: mne.io.BaseRaw, name: str | None) -> str:
    if name:
        return find_channel(as_read(name, path), raw.ch_names, f"epochs.trigger_channel, {path}")
    present = [raw.ch_names[index] for index in mne.pick_types(raw.info, stim=True, exclude=())]
    usual = [each for each in _USUAL_TRIGGERS if each in raw.ch_names]
    if usual or len(present) == 1:
        return (usual or present)[0]
    raise InputError(
        f"{path} has no usual trigger channel (it has {', '.join(present) or 'none'}). Set "
        "epochs.trigger_channel, or epochs.length for resting data."
    )


@dataclass(frozen=True)
class Steps:
    """Changes to a code other than 0. Each array is (step, 3): the sample counted from the run's
    first, the code before it, and the code.

    rising: to a higher code. These are the events that MNE finds by default.
    falling: to a lower code that is a new one, or to a brief code just before a higher one.
    doubtful: to a lower code that may be new, or what is left on when another line goes off.
    """

    rising: np.ndarray
    falling: np.ndarray
    doubtful: np.ndarray


def read_steps(raw: mne.io.BaseRaw, channel: str, mask: int | None) -> Steps:
    # Neuromag's 16-bit trigger channel is stored with a sign.
    values = np.rint(raw.get_data([channel])[0]).astype(np.int64)
    values[values < 0] &= 0xFFFF
    if mask:
        values &= mask
    longest = max(1, int(_LONGEST_GLITCH * raw.info["sfreq"]))
    is_exact = _has_brief_pulses(values, longest)
    values = _without_glitches(values, longest, is_exact)
    starts = np.flatnonzero(np.diff(values)) + 1
    before, code = values[starts - 1], values[starts]
    steps = np.column_stack([starts, before, code])
    is_lasting = np.diff(starts, append=len(values)) > longest
    # A port may idle at a code, where lines are pulled up or stuck.
    port = values & _PORT_BITS
    idle = port[0] if 2 * np.sum(port == port[0]) > len(port) else 0
    is_idle = np.isin(code & _PORT_BITS, (0, idle))
    is_lower = (code > 0) & (code < before) & (is_lasting | is_exact)
    is_cut_short = ~is_lasting & (code > before) & (code < np.append(code[1:], 0))
    sets_a_line = code & ~before != 0
    changes_port = (before ^ code) & _PORT_BITS != 0
    clears_lines = is_lower & ~sets_a_line & changes_port & ~is_idle
    # A port that holds each code until the next hardly ever idles.
    is_held = _HELD_RATIO * np.sum(is_idle & changes_port) < np.sum(
        is_lower & changes_port & ~is_idle
    )
    is_new = is_held | (before & _PORT_BITS == idle)
    # Where a line came on beside a code, either may be what is left.
    earlier = np.append(0, before[:-1])[: len(before)]
    was_overlaid = (earlier != 0) & (earlier & ~before == 0)
    is_left_over = was_overlaid & ((code == earlier) | (code == before & ~earlier))
    return Steps(
        rising=steps[(code > before) & ~is_cut_short],
        falling=steps[(is_lower & sets_a_line) | (clears_lines & is_new) | is_cut_short],
        doubtful=steps[clears_lines & ~is_new & ~is_left_over],
    )


def note_doubtful(path: Path, channel: str, steps: Steps, used: Collection[int]) -> None:
    if found := [(before, code) for _, before, code in steps.doubtful.tolist() if code in used]:
        note(
            f"{path}: {len(found)} times, the trigger channel {channel} steps down to a "
            f"condition's code with no zero between, as from {found[0][0]} to {found[0][1]}. A "
            "line that goes off does that too, so they are not counted. If they are events, list "
            "all events in input.events"
        )


def _has_brief_pulses(values: np.ndarray, longest: int) -> bool:
    """Whether events are as brief as a glitch, as in files that were converted from a list."""
    starts = np.flatnonzero(np.diff(values, prepend=-1))
    codes, lengths = values[starts], np.diff(starts, append=len(values))
    is_idle = codes == codes[lengths.argmax()]
    is_brief = lengths <= longest
    is_alone = np.append(False, is_idle[:-1]) & np.append(is_idle[1:], False)
    if is_alone.any():
        return bool(is_brief[is_alone].mean() >= 0.25)
    return bool(is_brief[~is_idle].all())


def _without_glitches(values: np.ndarray, longest: int, is_exact: bool) -> np.ndarray:
    """Give a brief value on the way to another the value that follows. Pulses stay.

    A voltage passes through any value. Where `is_exact`, only lines that switch apart do.
    """
    starts = np.flatnonzero(np.diff(values)) + 1
    for start, end in zip(starts[-2::-1], starts[:0:-1], strict=True):
        if end - start > longest:
            continue
        before, brief, after = values[start - 1], values[start], values[end]
        if is_exact and (before == after or brief & ~(before | after)):
            continue
        is_overlap = before and after and brief == before | after and brief not in (before, after)
        if 0 < brief < after or is_overlap:
            values[start:end] = after
    return values


def check_hidden_codes(
    path: Path, steps: np.ndarray, used: Collection[int], named: Collection[int]
) -> None:
    """Look for `used` codes that came together with other bits, and so read as another code.

    Bits above the port's that were already on are a held button. Any others may be part of a
    separate code, as are the codes that the user has `named`.
    """
    hidden: Counter[tuple[int, int]] = Counter()
    is_button = False
    for _, before, code in steps.tolist():
        if code in used or code in named:
            continue
        if before < code and before & code and (meant := code & ~before) in used:
            hidden[meant, code] += 1
            is_button |= not before & code & _PORT_BITS and max(used) <= _PORT_BITS
        elif (meant := code & _PORT_BITS) in used and before & _PORT_BITS != meant:
            hidden[meant, code] += 1
    if not hidden:
        return
    examples = ", ".join(f"{meant} as {code}" for (meant, code), _ in hidden.most_common(3))
    found = (
        f"{path}: {hidden.total()} of the conditions' triggers came while other bits were on, and "
        f"read as other codes ({examples})"
    )
    if is_button:
        raise InputError(
            f"{found}. A held button does that, and those trials would be lost. Set "
            f"epochs.trigger_mask = {_PORT_BITS}, or 65535 to leave them out."
        )
    note(f"{found}. If those bits are buttons, leave them out with epochs.trigger_mask")
