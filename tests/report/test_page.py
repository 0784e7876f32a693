"""What the report says, in the file and in a browser."""

import re
import shutil
from xml.etree import ElementTree

import pytest
from PIL import Image

import hpcconn
from hpcconn.analyses.connectivity.bundles import report as findings
from hpcconn.report import sections, writing
from hpcconn.results.opening import Results
from hpcconn.store.chunks import ChunkValues
from tests.report.support import DOLLARS, FORMULA, MARKUP, Report, browser
from tests.support import SMALL, write_study

FINDINGS = ["connectogram", "degree_map", "glass_brain", "null_distribution", "subject_values"]


def test_findings_come_first_and_nothing_fails(awkward):
    report = Report(awkward.path)
    assert "could not be drawn" not in report.text and "not finished" not in report.text
    assert report.figures[:6] == ["link_map", *FINDINGS]
    assert {"power_map", "csd_matrices", "source_grid", "time_and_memory"} <= set(report.figures)
    best = awkward.bundles(window="late").iloc[0]
    assert best["significant"]
    place = r"\s+-?\d+,\s-?\d+,\s-?\d+( \([\w -]+\))?\s+"
    ends = "".join(best[f"parcel_{end}"] + place for end in "ab")
    row = rf"{ends}{best['size']:,}\s+{best['mass']:,.0f}\s"
    assert re.search(row, report.text)


def test_methods_follow_the_settings_and_list_what_they_cite(awkward):
    text = Report(awkward.path).text
    for phrase in (
        "6 subjects",
        "Morlet wavelets of 7 cycles",
        "late (0.1 to 0.6 s)",
        "beta (12 to 28 Hz)",
        "5% diagonal loading",
        "all 32 distinct sign flips",
        "|t| > 5",
        "within 40 mm",
        "were not corrected across bands",
        "(Nolte et al., 2008)",
        "Physical Review Letters",
    ):
        assert phrase in text
    assert "Lachaux" not in text


def test_names_stay_text_and_nothing_is_fetched(awkward):
    report = Report(awkward.path)
    assert not {"b", "script", "iframe"} & {tag for tag, _ in report.tags}
    assert all(f"Subject {name}" in report.text for name in (MARKUP, FORMULA, DOLLARS))
    places = [a[key] for _, a in report.tags for key in ("src", "href") if key in a]
    assert places and all(place.startswith(("data:", "#")) for place in places)


def test_each_figure_is_a_png_and_an_svg(awkward):
    report = Report(awkward.path)
    stems = re.findall(r"(figures/\S+)\.png", report.text)
    assert len(set(stems)) == len(report.figures) == sum(tag == "img" for tag, _ in report.tags)
    texts = []
    for stem in stems:
        with Image.open(awkward.path / f"{stem}.png") as image:
            assert image.width > 700
        texts += ElementTree.parse(awkward.path / f"{stem}.svg").getroot().itertext()
    assert {MARKUP, "@../$x^$"} <= set(texts)


def test_in_chromium(awkward, tmp_path):
    alone = shutil.copy(awkward.path / "report.html", tmp_path)
    with browser(tmp_path / "profile") as ask:

        def run(script):
            return ask("/execute/sync", script=script, args=[])

        ask("/url", url=f"file://{alone}")
        widths = run("return [...document.images].map(i => i.complete && i.naturalWidth)")
        assert len(widths) == len(Report(awkward.path).figures) and min(widths) > 700
        assert run("return [...document.links].every(a => document.querySelector(a.hash))")
        assert run("return document.querySelectorAll('b').length") == 0
        assert run("return document.documentElement.scrollWidth <= innerWidth")
        assert f"Subject {MARKUP}" not in run("return document.body.innerText")
        run("document.querySelector('#subjects a').click()")
        assert f"Subject {MARKUP}" in run("return document.body.innerText")
        assert ask("/se/log", type="browser") == []


@pytest.fixture
def only_findings(monkeypatch):
    """The other sections take time, and do not change with the statistics."""
    kept = {title: sections.SECTIONS[title] for title in ("Findings", "Methods")}
    monkeypatch.setattr(sections, "SECTIONS", kept)
    monkeypatch.setattr(sections, "SUBJECT_PARTS", [])


@pytest.mark.parametrize(
    ("statistics", "says", "figures"),
    [
        ({"threshold": 1e5}, "No pair passes the threshold", []),
        ({"tail": "less"}, "No bundle is significant", ["null_distribution"]),
    ],
)
def test_with_nothing_significant(statistics, says, figures, resumed, only_findings, cli):
    hpcconn.run(write_study(resumed, statistics=statistics), workers=0)
    assert cli("report", resumed / "study.toml")[0] == 0
    report = Report(resumed / "results")
    assert says in report.text and report.figures == figures


def test_one_subject_and_no_contrast_without_the_pair_arrays(resumed, cli, monkeypatch):
    study = write_study(resumed, study={"subjects": SMALL.subjects[:1], "conditions": None})
    study.write_text(re.sub(r"\[statistics\]\n(.+\n)+", "", study.read_text()))
    hpcconn.run(study, workers=0)
    monkeypatch.delattr(ChunkValues, "read")
    code, printed = cli("report", study)
    assert code == 0, printed
    report = Report(resumed / "results")
    assert "no contrast" in report.text and report.figures[:2] == ["connectogram", "degree_map"]


def test_large_studies_are_cut_short_unless_full(
    awkward, tmp_path, only_findings, cli, monkeypatch
):
    drawn = []
    monkeypatch.setattr(sections, "SUBJECT_PARTS", [lambda page, _: drawn.append(page.drawing)])
    monkeypatch.setattr(writing, "_DRAWN_SUBJECTS", 2)
    monkeypatch.setattr(findings, "_DETAILED_TESTS", 1)
    monkeypatch.setattr(findings, "_details", lambda page, test: page.text("DETAILS"))
    copy = shutil.copytree(awkward.path, tmp_path / "moved")
    cli("report", copy)
    assert Report(copy).text.count("DETAILS") == 1 and "Shown: 1 of" in Report(copy).text
    assert drawn == [True] * 2 + [False] * 4
    cli("report", copy, "--full")
    assert Report(copy).text.count("DETAILS") == 4 and all(drawn[6:])


def test_a_part_that_fails_costs_no_other(resumed, only_findings, cli, monkeypatch):
    monkeypatch.setattr(Results, "bundles", lambda *_, **__: 1 / 0)
    code, printed = cli("run", write_study(resumed, report={"enabled": True}), "--workers", 0)
    assert code == 0 and "the report lacks a part. Findings: division by zero" in printed
    assert "the findings cannot be listed: division by zero" in printed
    assert "could not be drawn" in (text := Report(resumed / "results").text) and "Morlet" in text
    assert "Drawing" in cli("run", resumed / "study.toml", "--workers", 0)[1]
    assert cli("report", resumed / "results")[0] == 1
