"""Keys of the study file with their values, from and to what users type."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pydantic import BaseModel

from hpcconn.errors import InputError

Key = tuple[str, ...]
_EXAMPLE = "as in --vary statistics.threshold=4,5,6"
# A bracket, a comma, quoted text, or a run of anything else
_TOKEN = re.compile(r"""[][{},]|"(?:\\.|[^"\\])*"|'[^']*'|[^][{},"']+|.""")


def parse_key(text: str) -> Key:
    try:
        table: Any = tomllib.loads(f"{text} = 0")
    except tomllib.TOMLDecodeError:
        raise InputError(f"--vary: {text!r} is not a key. Write it {_EXAMPLE}.") from None
    keys = []
    while isinstance(table, dict):
        key, table = next(iter(table.items()))
        keys.append(key)
    return tuple(keys)


def key_text(key: Key) -> str:
    return ".".join(p if re.fullmatch(r"[\w-]+", p, re.A) else json.dumps(p) for p in key)


def _split(text: str) -> list[str]:
    """At the commas that are outside of brackets and quotes."""
    items, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in "[{") - (token in "]}")
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def _value(text: str) -> object:
    """As TOML reads it. Words need no quotes, which a shell would remove."""
    with suppress(tomllib.TOMLDecodeError, TypeError):
        value = tomllib.loads(f"value = {text}")["value"]
        json.dumps(value)  # a date, as in a file's name, stays text
        return value
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"-?\.\d+", text):
        return float(text)
    if text.startswith("[") and text.endswith("]"):
        return [_value(item) for item in _split(text[1:-1])]
    if text.startswith("{") and text.endswith("}") and "=" in text:
        items = (item.partition("=") for item in _split(text[1:-1]))
        return {key.strip(" \"'"): _value(value.strip()) for key, _, value in items}
    return text


def parse_choices(words: Sequence[str]) -> dict[Key, list[object]]:
    """From words such as "spectra.seed=1,2". A key may be given more than once."""
    choices: dict[Key, list[object]] = {}
    for word in words:
        name, _, text = word.partition("=")
        if not all(items := _split(text)):
            raise InputError(f"--vary {word} lacks a value. Give a key and its values, {_EXAMPLE}.")
        values = choices.setdefault(parse_key(name.strip()), [])
        values += [_value(item) for item in items]
    for key in choices:
        if inner := [other for other in choices if other != key and other[: len(key)] == key]:
            raise InputError(
                f"--vary: {key_text(inner[0])} lies in {key_text(key)}. Vary only one."
            )
    return choices


def value_in(study: BaseModel, key: Key) -> object:
    """As JSON, with the default where the file has none; in a table, without the defaults."""

    def found(exclude_defaults: bool) -> object:
        value: Any = study.model_dump(mode="json", exclude_defaults=exclude_defaults)
        for part in key:
            value = value.get(part) if isinstance(value, dict) else None
        return value

    whole = found(exclude_defaults=False)
    return (found(exclude_defaults=True) or {}) if isinstance(whole, dict) else whole


def value_text(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(value_text, value))}]"
    if isinstance(value, dict):
        given = (f"{k} = {value_text(v)}" for k, v in value.items())
        return f"{{{', '.join(given)}}}"
    if isinstance(value, float):
        return f"{value:.10g}"
    return "unset" if value is None else value if isinstance(value, str) else json.dumps(value)


def choices_text(values: Mapping[str, object]) -> str:
    return ", ".join(f"{key} = {value_text(value)}" for key, value in values.items())
