"""The grammar of `where`, and how it reads a table's values."""

import operator
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcconn.config.conditions import Condition
from hpcconn.config.loading import load_study
from hpcconn.config.where import parse_where
from hpcconn.errors import InputError
from hpcconn.recordings.trial_table import TrialTable, as_frame
from hpcconn.recordings.trials import chosen_among
from tests.support import write_study


def kept(where, **columns):
    count = len(next(iter(columns.values())))
    table = TrialTable(["go"] * count, list(range(count)), columns)
    return chosen_among(table.events, [table], Condition(where=where)).tolist()


_CELLS = pd.MultiIndex.from_product(
    [[-1, 0.5, 2, None], [0, 2, None], ["left", "right", None]], names=["a", "b", "hand"]
).to_frame(index=False)
_NULLABLE = _CELLS.astype({"a": "Float64", "b": "Float64", "hand": "string"})
_SIGNS = dict(
    zip(["==", "!=", "<", "<=", ">", ">="], ["eq", "ne", "lt", "le", "gt", "ge"], strict=True)
)


def _compared(left, sign, right):
    values = [_NULLABLE.get(side, side) for side in (left, right)]
    shown = [side if side in _NULLABLE else repr(side) for side in (left, right)]
    return 3, f"{shown[0]} {sign} {shown[1]}", getattr(operator, _SIGNS[sign])(*values)


def _bracketed(rule, level):
    return rule[1] if rule[0] >= level else f"({rule[1]})"


def _both(first, second):
    return 1, f"{_bracketed(first, 1)} and {_bracketed(second, 1)}", first[2] & second[2]


# (how tightly it binds, its text, its value by the three-valued logic of pandas)
_RULES = st.recursive(
    st.builds(
        _compared,
        st.sampled_from(["a", "b"]),
        st.sampled_from(list(_SIGNS)),
        st.sampled_from(["b", -1, 0.5, 2]),
    )
    | st.builds(_compared, st.just("hand"), st.sampled_from(["==", "!="]), st.just("left")),
    lambda rules: (
        st.builds(_both, rules, rules)
        | st.builds(lambda x, y: (0, f"{x[1]} or {y[1]}", x[2] | y[2]), rules, rules)
        | st.builds(lambda x: (2, f"not {_bracketed(x, 2)}", ~x[2]), rules)
    ),
    max_leaves=6,
)


@settings(max_examples=150)
@given(_RULES)
def test_any_rule_keeps_what_pandas_finds_true(rule):
    _, text, truth = rule
    assert kept(text, **_CELLS.to_dict("list")) == np.flatnonzero(truth.fillna(False)).tolist()


_PIECES = [*"a1-.,'`()[]<= \n\u201c", "'x'", "==", "not", "in", "is", "missing", "and", "true"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(_PIECES), max_size=9).map(" ".join) | st.text(max_size=9))
def test_any_text_is_parsed_or_refused_with_advice(text):
    try:
        parse_where(text)
    except ValueError as error:
        assert re.search(r"\. [A-Z]", str(error))


@pytest.mark.parametrize(
    ("where", "cells", "expected"),
    [
        ("0.2 < x <= 0.5", [0.2, 0.3, 0.5, 0.6], [1, 2]),
        ("x < 0.8", np.float32([0.8, 0.7]), [1]),
        ("x == 1", ["1", "1.0", " 1 ", "01", "TRUE", True, "10"], range(6)),
        ("x == False", [True, False, "false", 0], [1, 2, 3]),
        ("x < 1.3", ["0,5", "1,234", "1,5"], [0, 1]),
        ("X >= -1e-1", ["\u22120.1", "-0.2"], [0]),
        ("x in [1, 3]", [1, 2, 3.0], [0, 2]),
        ("x not in ['a', \"b c\"]", ["a", "b c", "d", ""], [2]),
        ("x != 1", [2, None, np.nan, "", "n/a", "NA", "NaN", "None", "#N/A", "."], [0]),
        ("NOT x == 1", [2, None], [0]),
        ("x != 'a'", ["a", "none", "NA", None], [1]),
        ("x == 'na'", ["ba", "na"], [1]),
        ("x is missing or x > 1", [0, 2, "n/a"], [1, 2]),
        ("x is not missing", ["a", "", None], [0]),
        ("x == '1'", [1.0, "timeout", "1"], [0, 2]),
        ("x in ['a', 'A']", ["a", "A", "b"], [0, 1]),
        ("x == 'a' and x != 'A'", ["a", "A", "b"], [0]),
    ],
)
def test_values_are_read_as_they_were_meant(where, cells, expected):
    assert kept(where, x=list(cells)) == list(expected)


def test_columns_have_any_name_and_are_compared_with_each_other():
    columns = {"key_resp.keys": ["a", "b", None], "right key": ["a", "a", None]}
    assert kept("key_resp.keys == `Right key`", **columns) == [0]
    assert kept("a != b", a=["1.0", "2"], b=[1, 1]) == [1]
    with pytest.raises(InputError, match="holds the text 'left'"):
        kept("a != b", a=["left", "right"], b=[1, 2])


@pytest.mark.parametrize(
    ("where", "cells", "cause"),
    [
        ("x < 1", ["0.5", "slow"], "holds the text 'slow'"),
        ("x != 1", ["yes", "no"], "holds the text 'no'"),
        ("x < 2", ["1,234"], "could mean 1.234 or 1234"),
        ("x != 'left'", ["left", "Left"], "differ only in spelling"),
        ("x != '1'", ["1.0", "timeout"], "differ only in spelling"),
        ("x == left", ["left"], "no column 'left'.*Text needs quotes"),
    ],
)
def test_a_doubtful_value_is_refused(where, cells, cause):
    with pytest.raises(InputError, match=cause):
        kept(where, x=cells)


def test_a_point_beside_decimal_commas_is_not_taken_for_a_decimal_one():
    assert kept("rt > 1", onset=["1.5"], rt=["1.200"]) == [0]
    with pytest.raises(InputError, match="may mark thousands"):
        kept("rt > 1000", onset=["1,5"], rt=["1.200"])
    with pytest.raises(InputError, match="may mark thousands"):
        kept("rt > 1000", onset=["1", "2"], duration=["0,5", "0,5"], rt=["987", "1.200"])
    assert kept("rt > 1", keys=["1,2", "3,4"], rt=["0.987", "1.200"]) == [1]


def test_the_metadata_of_a_table_keep_codes_and_syllables():
    columns = {"code": ["007", "12"], "word": ["na", "ba"], "rt": ["NA", "0,5"]}
    frame = as_frame([TrialTable(["a", "a"], [0, 1], columns, is_text=True)], 2)
    assert frame.fillna(-1).to_dict("list") == columns | {"rt": [-1, 0.5]}


@pytest.mark.parametrize(
    ("where", "advice"),
    [
        ("a = 1", "Write =="),
        ("a == 1 && b == 1", "Write `and`"),
        ("(a == 1) | (b == 1)", "Write `or`"),
        ("a ~= 1", "Write !="),
        ("a == \u2018x\u2019", "straight quotes"),
        ("a == 'x", "Close the quotation"),
        ("a < 0,8", "decimal point"),
        ("a < '0.8'", "compares numbers"),
        ("'a' == 1", "compares no column"),
        ("a != n/a", "is missing"),
        ("a != ''", "is missing"),
        ("a", "a comparison such as"),
        ("a == 1 or 2", "a comparison such as"),
        ("", "ends where"),
        ("a-b > 0", "no arithmetic"),
        ("__import__('os').getcwd() == 1", "has ( where"),
        ("(" * 2000, "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_syntax_is_refused_with_its_key_and_a_fix(tmp_path, where, advice):
    study = write_study(tmp_path, study={"conditions": {"hit": {"where": where}}})
    with pytest.raises(InputError, match=rf"study.conditions.hit.where: .*{re.escape(advice)}"):
        load_study(study)
