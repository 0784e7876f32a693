"""Subjects who are left out with `study.exclude`."""

import html
import re

import numpy as np
import pytest

import hpcconn
from hpcconn.commands.status import study_status
from hpcconn.config.loading import load_study
from hpcconn.report.methods_text import main_methods
from hpcconn.report.methods_text.references import Citations
from tests.support import SMALL, computed_last, write_study

REASON = "slept <b>& snored</b>"
PILOT = {"statistics": {"pilot": True}}
ALONE = {"statistics": {"contrasts": {}}}


def test_an_excluded_subject_is_in_nothing_and_is_named_with_the_reason(resumed, finished, cli):
    others = [subject for subject in SMALL.subjects if subject != "s03"]
    by_hand = hpcconn.run(write_study(resumed, study={"subjects": others}, **PILOT), workers=0)
    expected = by_hand.bundles()
    (resumed / "meg/s03-epo.fif").unlink()
    study = write_study(resumed, study={"exclude": {"s03": REASON}}, **PILOT)
    hpcconn.run(study, workers=0)
    results = hpcconn.open_results(resumed / "results")
    assert computed_last(results).empty and results.bundles().equals(expected)
    assert results.subjects == others
    np.testing.assert_array_equal(results.power(), finished.power().sel(subject=others))
    assert results.settings["study"]["exclude"] == {"s03": REASON}

    text = " ".join(main_methods.software(results, Citations()))
    assert "of 5 subjects" in text and f"1 further subject was left out: s03 ({REASON})." in text
    assert list(study_status(results.path)["subjects"]) == others


def test_check_and_the_report_give_the_reason_as_text(folder, cli):
    exclude = dict.fromkeys(SMALL.subjects[1:], REASON)
    study = write_study(
        folder,
        study={"subjects": None, "exclude": exclude},
        anatomy={"without_mri": ["s02"]},
        report={"enabled": True},
        evoked={"enabled": False},
        **ALONE,
    )
    code, text = cli("check", study)
    assert code == 0 and "Found 1 subject:" in text
    assert f"Left out 5 more subjects:\n  s02: {REASON}" in text
    results = hpcconn.run(study, workers=0, until="cleaning")
    page = (results.path / "report.html").read_text()
    assert re.search(rf"s06</td>\s*<td>{html.escape(REASON)}</td>", page) and REASON not in page


@pytest.mark.parametrize("spelling", ["07", "7", "sub-07", "SUB-7"])
def test_a_subject_is_excluded_under_any_spelling(tmp_path, spelling):
    study = {"subjects": ["sub-07", "sub-17", "sub-70"], "exclude": {spelling: "moved"}}
    assert load_study(write_study(tmp_path, study=study)).subjects == ("sub-17", "sub-70")


def test_a_name_must_be_listed_or_have_files_or_a_participants_row(folder, cli):
    study = {"subjects": ["s01"], "exclude": {"s02": "moved", "s99": "withdrew"}}
    code, text = cli("check", write_study(folder, study=study, **ALONE))
    assert code == 2 and "study.exclude: no subject 's99'" in text and "s02" not in text
    (folder / "people.tsv").write_text("participant_id\tage\ns01\t20\ns99\tn/a\n")
    study["participants"] = "people.tsv"
    assert cli("check", write_study(folder, study=study, **ALONE))[0] == 0


@pytest.mark.parametrize(
    ("study", "cause"),
    [
        ({"exclude": {"s1": "moved"}}, "no subject 's1'. Did you mean 's01'?"),
        ({"exclude": ["s01"]}, "give each subject a reason"),
        ({"exclude": {"s01": " "}}, "give each subject a reason"),
        ({"exclude": {"s01": "a", "S01": "b"}}, "are one subject"),
        ({"exclude": {"s01": "moved"}}, "leaves none of study.subjects"),
        ({"subjects": None, "exclude": dict.fromkeys(SMALL.subjects, "a")}, "leaves none of the"),
    ],
)
def test_mistakes_are_refused(folder, cli, study, cause):
    code, text = cli("check", write_study(folder, study={"subjects": ["s01"]} | study, **ALONE))
    assert code == 2 and cause in text
