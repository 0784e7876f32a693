import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcconn.errors import InputError
from hpcconn.userfiles.textfiles import (
    channel_key,
    parse_number,
    parse_numbers,
    read_rows,
    read_table,
    read_text,
    subject_key,
    write_table,
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("separator", ["\t", ";", ","])
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, encoding, end, separator):
    lines = ["My title", "", "Name | AGE|", "Zoë|31|", "||", '"Li, B"|n/a|', "Ann", ""]
    path = tmp_path / "table.csv"
    path.write_bytes(end.join(lines).replace("|", separator).encode(encoding))
    assert read_table(path, ["name", "Age"]) == [
        {"name": "Zoë", "Age": "31"},
        {"name": "Li, B", "Age": ""},
        {"name": "Ann", "Age": ""},
    ]


@pytest.mark.parametrize("text", ["1,5;2\n3;4,5", "1.5 2\n3  4.5\n", "sep=,\n1.5,2\n3,4.5"])
def test_a_matrix_has_no_header(tmp_path, text):
    (tmp_path / "m").write_text(text)
    assert [parse_numbers(row, "m") for row in read_rows(tmp_path / "m")] == [[1.5, 2], [3, 4.5]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"b,c\n1,2", "no column 'a'"),
        (b"a,A\n1,2", "two columns"),
        (b"a,b\n1,2,5", "3 cells"),
        (b'a,b\n"1,2\n3,4\n', "never closed"),
        ("a\nZoë".encode() + b"\xe9", "not text"),
        ("a\nЛиди".encode("cp1251"), "not text"),
        (b"PK\x03\x04", "workbook"),
        (b"\x81\x8d\x00\x90\x01\x02", "not text"),
    ],
)
def test_a_bad_table_names_the_cause(tmp_path, content, cause):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_table(tmp_path / "t", ["a"])


def test_a_dangling_link_is_explained(tmp_path):
    (tmp_path / "link").symlink_to("nowhere")
    with pytest.raises(InputError, match="datalad get"):
        read_text(tmp_path / "link")


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_survive_a_decimal_comma(value):
    assert parse_number(repr(value), "x") == value
    assert parse_numbers([repr(value).replace(".", ","), "0,5"], "x") == [value, 0.5]


@pytest.mark.parametrize("text", ["1,234", "1,2,3", "nan", "inf", "", "1_0", "1 2", "1e999"])
def test_doubtful_numbers_are_refused(text):
    with pytest.raises(InputError, match="row 3"):
        parse_number(text, "row 3")


def test_spellings_of_a_name_match():
    assert {subject_key(name) for name in ("01", "sub-01", 1, " Sub-1")} == {"1"}
    assert len({subject_key(name) for name in ("1", "10", "s01", "0")}) == 4
    assert channel_key("MEG 0113") == channel_key("meg0113") != channel_key("MEG 0112")
    assert channel_key("MLC11-2908") == channel_key("MLC11")
    assert channel_key("MEG-001") != channel_key("MEG-002")


def test_formulas_stay_text_and_read_back(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "@x", None], "value": [-1.5, 2.0, 3.0]})
    write_table(tmp_path / "t.tsv", frame)
    assert (tmp_path / "t.tsv").read_text() == "'=name\tvalue\n'=1+1\t-1.5\n'@x\t2.0\nn/a\t3.0\n"
    assert [row["=name"] for row in read_table(tmp_path / "t.tsv")] == ["=1+1", "@x", ""]
