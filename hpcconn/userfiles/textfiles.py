"""Text files and tables as people really save them, and names as they really type them."""

import codecs
import csv
import json
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcconn.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

JsonObject = dict[str, Any]

# Far above any real table, and such that reading one takes under 1 GB
MOST_BYTES = 50_000_000
MOST_LINES = 1_000_000
MOST_CELLS = 5_000_000
LONGEST_LINE = 1_000_000

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SEPARATORS = "\t;,|"
_FORMULA_STARTS = ("=", "+", "-", "@")
# As R, pandas, MATLAB, SPSS, Stata, SAS, databases, spreadsheets and people write "no value"
_MISSING = re.compile(
    r"|<?n[./]?a\.?>?|[+-]?nan|nat|null|\\n|<?(missing|undefined)>?|\[\]|\.|\?+|[-\u2013\u2014]+"
    r"|#(n/a|nv|null!|value!|div/0!|ref!|num!)|not (available|applicable)",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_POINT_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+")
_COMMA_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def missing_file_problem(path: Path) -> str | None:
    """Why `path` cannot be opened, or None if it exists."""
    if path.exists():
        return None
    if path.is_symlink():
        return (
            f"{path} is a link to a file that is not there. If the dataset came from DataLad or "
            "git-annex, download the content with `datalad get` or `git annex get`."
        )
    return f"{path} does not exist. Check the path."


def require_files(*paths: Path, advice: str = "") -> None:
    if problems := [p for path in paths if (p := missing_file_problem(path))]:
        raise InputError(*(f"{problem} {advice}".strip() for problem in problems))


def require_within(where: object, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"{where} has more than {limit:,} {what}, which is the limit. Check that it is the "
            "right file, and remove what the study does not need."
        )


def read_text(path: str | Path, most_bytes: int = MOST_BYTES) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or Windows-1252 file, with "\\n" as the line end."""
    path = Path(path)
    require_files(path)
    try:
        with open(path, "rb") as file:
            content = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive. Save it as text (CSV or TSV).")
    require_within(path, len(content), most_bytes, "bytes")
    for encoding in _possible_encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            require_within(path, text.count("\n"), MOST_LINES, "lines")
            longest = max(map(len, text.split("\n")))
            require_within(path, longest, LONGEST_LINE, "characters in a line")
            return text.lstrip("\ufeff").removesuffix("\x1a")
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def read_json(path: str | Path) -> JsonObject:
    """A sidecar's object."""
    text = read_text(path, most_bytes=5_000_000)
    try:
        content = json.loads(text)
    except RecursionError:
        cause = "it is nested too deeply"
    except ValueError as error:
        cause = str(error)
    else:
        if isinstance(content, dict):
            return content
        cause = "it does not start with {"
    raise InputError(f"{path} is not a valid JSON object: {cause}. Mend it.")


def _possible_encodings(content: bytes) -> list[str]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return [encoding]
    # Latin text in UTF-16 has a zero in every other byte.
    even, odd = content[::2].count(0), content[1::2].count(0)
    if max(even, odd) > len(content) / 4:
        return ["utf-16-le" if odd > even else "utf-16-be"]
    # Windows-1252 reads nearly any bytes. It must not be given damaged UTF-8, which has whole
    # sequences left, nor another alphabet's code page, which has words of high bytes.
    is_other = not content.decode("utf-8", "ignore").isascii() or re.search(
        rb"[\xc0-\xff]{4}", content
    )
    return ["utf-8"] if is_other else ["utf-8", "cp1252"]


def read_rows(path: str | Path, *, lone_quotes: bool = False) -> list[list[str]]:
    """The cells of a table, trimmed, without empty rows and empty last columns.

    Tabs, semicolons, commas and bars separate cells; so do spaces, in a file of numbers only.
    A quotation mark that would swallow rows is refused. With `lone_quotes` it is text, in a
    table whose tabs show that.
    """
    text = unicodedata.normalize("NFC", read_text(path))
    # Before anything is split, since a cell takes far more memory than its text
    n_marks = max(map(text.count, _SEPARATORS + '"'))
    require_within(path, n_marks, 2 * MOST_CELLS, "separators or quotation marks")
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _detect_separator(text)
    lines = text.split("\n")
    if separator not in text:
        require_within(path, sum(len(line.split()) for line in lines), MOST_CELLS, "cells")
        if all(_NUMBER.fullmatch(word) for line in lines for word in line.split()):
            return [line.split() for line in lines if line.strip()]
    require_within(path, text.count(separator) + len(lines) - 1, MOST_CELLS, "cells")
    cells = _split_cells(path, lines, separator, lone_quotes, 2 if declared else 1)
    rows = [[_clean_cell(cell) for cell in row] for row in cells]
    rows = [row for row in rows if any(row)]
    width = max((index + 1 for row in rows for index, cell in enumerate(row) if cell), default=0)
    return [row[:width] for row in rows]


def _split_cells(
    path: str | Path, lines: list[str], separator: str, lone_quotes: bool, first_line: int
) -> Iterator[list[str]]:
    unquoted = (re.sub(r'"[^"\t]*"', "", line) for line in lines)
    widths = Counter(
        line.count(separator) + 1 for line in unquoted if separator in line and '"' not in line
    )
    width = max(widths, key=lambda each: (widths[each], each), default=1)
    at = 0
    while at < len(lines):
        cells, n_lines = lines[at].split(separator), 1
        is_whole_row = separator == "\t" and len(cells) == width
        if '"' in lines[at]:
            quoted, n_lines = _quoted_row(lines, at, separator)
            if n_lines > 1:
                fits = width <= len(quoted) <= max(widths, default=1)
            else:
                fits = len(quoted) >= width or not is_whole_row
            if quoted and fits:
                cells = quoted
            elif lone_quotes and is_whole_row:
                cells, n_lines = [re.sub(r'^ *"([^"]*)" *$', r"\1", cell) for cell in cells], 1
            else:
                raise InputError(
                    f'{path}, line {at + first_line}: a quotation mark (") is never closed in its '
                    "cell, and would swallow the cells or rows after it. Remove it."
                )
        yield cells
        at += n_lines


def _quoted_row(lines: list[str], at: int, separator: str) -> tuple[list[str], int]:
    """The cells of the row that starts on a line, and its number of lines.

    There are no cells if a quotation is left open, or holds what could be further rows.
    """

    def read(stop: int, strict: bool) -> tuple[list[str], int]:
        rest = (lines[index] + "\n" for index in range(at, stop))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=strict)
        return next(reader), reader.line_num

    try:
        cells, n_lines = read(at + 1, strict=False)
        if any("\n" in cell for cell in cells):
            cells, n_lines = read(len(lines), strict=True)
    except csv.Error:
        return [], 1
    # From one row to the same column of the next, there is a separator for each other column.
    enough = 1 if separator == "\t" else len(cells) - 1
    is_rows = any("\n" in cell and cell.count(separator) >= enough for cell in cells)
    return ([], 1) if is_rows else (cells, n_lines)


def _detect_separator(text: str) -> str:
    lines = [line.strip(" ") for line in re.sub(r'"[^"]*"', "x", text).split("\n")]
    lines = [line for line in lines if line.strip(_SEPARATORS + " ")]
    for separator in _SEPARATORS:
        if 2 * sum(separator in line for line in lines) > len(lines):
            return separator
    return next((each for each in _SEPARATORS if lines and each in lines[0]), "\t")


def _clean_cell(cell: str) -> str:
    cell = cell.replace("\u200b", "").replace("\ufeff", "").replace("\xa0", " ").strip()
    guarded_formula = cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS)
    return cell[1:] if guarded_formula else cell


def is_missing(cell: str) -> bool:
    """Whether a cell says that it has no value, as "NA", "NaN", "." and "#N/A" do."""
    return bool(_MISSING.fullmatch(cell))


def read_table(
    path: str | Path,
    required: Iterable[str] = (),
    *,
    lone_quotes: bool = False,
    may_lack: Iterable[str] = (),
) -> list[dict[str, str]]:
    """The rows of a table with a header. "n/a" and missing cells become "".

    In the columns of `may_lack`, so do "None" and all that `is_missing`. Elsewhere those can be
    names: a subject's initials, a syllable, a null trial.
    Keys are the column names in lower case, except that `required` ones are spelt as asked for.
    Lines above the header (a title) are skipped when `required` identifies the header.
    """
    rows = read_rows(path, lone_quotes=lone_quotes)
    spelling = {_column_key(name): name for name in required}
    if not rows:
        raise InputError(f"{path} is empty. It needs a header row, then the data.")
    start = next(
        (at for at, row in enumerate(rows[:10]) if set(spelling) <= set(map(_column_key, row))),
        None,
    )
    if start is None:
        found = set(map(_column_key, rows[0]))
        missing = ", ".join(repr(name) for key, name in spelling.items() if key not in found)
        raise InputError(
            f"{path} has no column {missing}. Its first row holds "
            f"{', '.join(map(repr, rows[0][:20]))}. Add or rename the column."
        )
    header = [spelling.get(_column_key(name), name.lower()) for name in rows[start]]
    require_within(path, len(header) * len(rows), MOST_CELLS, "cells")  # short rows are filled up
    for name, count in Counter(header).items():
        if name and count > 1:
            raise InputError(f"{path} has two columns named {name!r}. Rename or remove one.")
    table, lacking = [], set(map(_column_key, may_lack))
    lacking_at = [at for at, name in enumerate(header) if _column_key(name) in lacking]
    for row in rows[start + 1 :]:
        if row == rows[start]:  # tables pasted one below the other
            continue
        if any(row[len(header) :]):
            raise InputError(
                f"{path}: the row {row} has {len(row)} cells, but the header has {len(header)}. "
                "Quote cells that contain the separator, or separate with tabs."
            )
        cells = ["" if cell.lower() in ("n/a", "#n/a") else cell for cell in row]
        cells += [""] * (len(header) - len(cells))
        for at in lacking_at:
            if is_missing(cells[at]) or cells[at].lower() == "none":
                cells[at] = ""
        if any(cells):
            table.append({name: cell for name, cell in zip(header, cells, strict=False) if name})
    return table


def _column_key(name: str) -> str:
    return re.sub(r"[\s_]+", "_", name.strip().lower())


def parse_number(text: str, where: str, *, decimal_comma: bool = False) -> float:
    """A finite number with a decimal point or comma. `where` names the cell in messages.

    "1,234" could mean either of two numbers, and is refused unless `decimal_comma` is set.
    """
    plain = text.strip().replace("\u2212", "-")
    if _COMMA_OR_THOUSANDS.fullmatch(plain) and not decimal_comma:
        raise InputError(
            f"{where}: {text!r} could mean {plain.replace(',', '.')} or {plain.replace(',', '')}. "
            "Write it with a decimal point and no thousands separator."
        )
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+\.\d+", plain):
        plain = plain.replace(",", "")
    elif re.fullmatch(r"[+-]?[1-9]\d{0,2}(\.\d{3})+,\d+", plain):
        plain = plain.replace(".", "")
    plain = plain.replace(",", ".")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
        found = f"{text!r} is not a number" if plain else "the number is missing"
        raise InputError(f"{where}: {found}. Write it as in 1234.5.")
    return float(plain)


def parse_numbers(texts: Sequence[str], where: str) -> list[float]:
    """A column of numbers. One such as "0,5" shows that "1,234" has a decimal comma too."""
    with_comma = [text.strip() for text in texts if text.count(",") == 1]
    decimal_comma = not any("." in text for text in texts) and any(
        not _COMMA_OR_THOUSANDS.fullmatch(text) for text in with_comma
    )
    return [parse_number(text, where, decimal_comma=decimal_comma) for text in texts]


def refuse_thousands(column: Iterable[str], table: Iterable[object], where: str) -> None:
    """Where some cell of the `table` has a decimal comma, "1.234" in a `column` may be 1234."""
    with_point = [text for text in column if "." in text and _NUMBER.fullmatch(text)]
    is_doubtful = with_point and all(map(_POINT_OR_THOUSANDS.fullmatch, with_point))
    if is_doubtful and any(_DECIMAL_COMMA.fullmatch(str(cell)) for cell in table):
        raise InputError(
            f"{where} holds {with_point[0]!r} in a table with decimal commas, so its point may "
            "mark thousands. Write decimal points throughout, and no thousands separator."
        )


def is_code(cell: str) -> bool:
    """Whether digits would not survive as a number: 007, or more of them than a float holds."""
    return bool(re.fullmatch(r"0\d+|\d{16,}", cell))


def subject_key(name: str | int) -> str:
    """What the spellings of one subject share: "01", "sub-01" and 1 all give "1"."""
    key = unicodedata.normalize("NFC", str(name)).strip().casefold().removeprefix("sub-")
    number = re.fullmatch(r"0*(\d+)(\.0)?", key, re.ASCII)
    return number[1] if number else key


def channel_key(name: str) -> str:
    """What the spellings of one channel share: "MEG 0113" and "meg0113"; "MLC11-2908", "MLC11"."""
    key = "".join(name.split()).upper()
    # CTF appends the system's serial number.
    return re.sub(r"^([A-Z]+\d+)-\d{3,4}$", r"\1", key)


def channels_among(names: Iterable[str], others: Iterable[str]) -> list[str]:
    """The `names` that are in `others` too, however those are spelt."""
    keys = set(map(channel_key, others))
    return [name for name in names if channel_key(name) in keys]


def channels_not_among(names: Iterable[str], others: Iterable[str]) -> list[str]:
    """The `names` that are not in `others` under any spelling."""
    keys = set(map(channel_key, others))
    return [name for name in names if channel_key(name) not in keys]


def write_table(path: str | Path, frame: "pd.DataFrame") -> None:
    """Write `frame` as UTF-8 TSV, without its index. Missing values become "n/a".

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_rows`
    removes again.
    """
    guarded = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            guarded.isetitem(position, frame.iloc[:, position].astype(object).map(guard_formula))
    guarded.columns = [guard_formula(name) for name in frame.columns]
    guarded.to_csv(path, sep="\t", index=False, na_rep="n/a", lineterminator="\n", encoding="utf-8")


def guard_formula(value: object) -> object:
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return "'" + value if value.lstrip().startswith(_FORMULA_STARTS) else value
