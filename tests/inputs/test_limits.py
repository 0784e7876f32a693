"""Study files, tables and sidecars past their limits."""

import os

import pytest

from hpcconn.config.loading import load_study
from hpcconn.errors import InputError
from hpcconn.userfiles import textfiles

START = '[input]\nepochs = "{subject}-epo.fif"\n[study]\n'
STUDIES = {
    "list": ("subjects = " + "[" * 5000 + "]" * 5000, "line 4: .* more than 16 deep"),
    "table": ("conditions = " + "{a=" * 5000 + "1" + "}" * 5000, "more than 16 deep"),
    "dotted": ("a." * 100_000 + "a = 1", "more than 16 deep"),
    "header": ("[" + '"a" . ' * 50 + "a]", "more than 16 deep"),
    "number": ("output = " + "9" * 5000, "more than 100 characters"),
    "hex": ("output = 0x" + "f" * 5000, "more than 100 characters"),
    "text": (f'output = "{"a" * 5000}"', "more than 4,096 characters"),
    "values": (f"subjects = {list(range(30_000))}", "more than 20,000 keys and values"),
    "bytes": ("#\n" * 500_000, "more than 1,000,000 bytes"),
    "mistakes": ("".join(f"key{n} = 1\n" for n in range(500)), "^51 problems"),
}


@pytest.mark.parametrize("kind", STUDIES)
def test_a_study_file_past_a_limit_is_refused(kind, tmp_path):
    text, message = STUDIES[kind]
    (tmp_path / "study.toml").write_text(START + text)
    with pytest.raises(InputError, match=message) as refusal:
        load_study(tmp_path / "study.toml")
    assert "study.toml" in str(refusal.value)


def test_texts_and_comments_are_not_nesting(tmp_path):
    marks = "[{." * 20
    texts = [f'"a\\"{marks}"', f"'b{marks}\\'", f'"""c"\n{marks}""""', f"'''d'{marks}'''"]
    numbers = ", ".join(f"{n}.5" for n in range(3000))
    (tmp_path / "study.toml").write_text(
        f"{START}# it's {marks}\nsubjects = [{', '.join(texts)}, {numbers}]"
    )
    assert len(load_study(tmp_path / "study.toml").subjects) == 3004


TABLES = {
    "lines": (lambda: "a\n" * 1_000_001, "1,000,000 lines"),
    "line": (lambda: "a" * 1_000_001, "1,000,000 characters in a line"),
    "cells": (lambda: ("a," * 9999 + "\n") * 501, "5,000,000 cells"),
    "spaced": (lambda: ("1 " * 10_000 + "\n") * 501, "5,000,000 cells"),
    "ragged": (lambda: "\t".join(map(str, range(5000))) + "\nx" * 2000, "5,000,000 cells"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_past_a_limit_is_refused(kind, tmp_path):
    text, limit = TABLES[kind]
    (tmp_path / "table.tsv").write_text(text())
    with pytest.raises(InputError, match=f"table.tsv has more than {limit}"):
        textfiles.read_table(tmp_path / "table.tsv")


def test_a_file_larger_than_memory_is_not_read_whole(tmp_path):
    (tmp_path / "table.tsv").touch()
    os.truncate(tmp_path / "table.tsv", 2**40)
    with pytest.raises(InputError, match="more than 50,000,000 bytes"):
        textfiles.read_table(tmp_path / "table.tsv")


def test_a_long_run_of_digits_is_no_number():
    with pytest.raises(InputError, match="is not a number"):
        textfiles.parse_number("1" * 500_000 + "x", "cell")


@pytest.mark.parametrize("text", ["[" * 100_000, "[1]", '{"a": ' + "9" * 5000 + "}"], ids=len)
def test_a_sidecar_that_is_no_plain_object_is_refused(text, tmp_path):
    (tmp_path / "sidecar.json").write_text(text)
    with pytest.raises(InputError, match=r"sidecar\.json is not a valid JSON object"):
        textfiles.read_json(tmp_path / "sidecar.json")
