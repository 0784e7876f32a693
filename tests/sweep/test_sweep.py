"""A sweep's variants equal separate runs, and the stated study stays as it was."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcconn
from hpcconn.analyses.sweep.choices import parse_choices
from hpcconn.analyses.sweep.report import methods
from hpcconn.simulation.study import to_toml
from tests.pipeline.test_failures import family, kill
from tests.support import HPCCONN, command, computed_last, digests, link_inputs, write_study

VARY = ["--vary", "statistics.threshold=5,40", "--vary", "spectra.seed=0,1"]


@pytest.fixture(scope="module")
def swept_once(group, finished, tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    link_inputs(group, folder)
    shutil.copytree(finished.path, folder / "results")
    done = command("sweep", write_study(folder), *VARY, ranks=3)
    assert done.returncode == 0, done.stderr
    return hpcconn.open_results(folder / "results"), done.stderr


@pytest.fixture
def swept(folder, swept_once):
    shutil.copytree(swept_once[0].path, folder / "results")
    return folder


def files_of(results):
    return results.provenance()["tasks"].set_index("task")["file"].to_dict()


def test_a_variant_equals_a_separate_run(swept_once, folder):
    variant = swept_once[0].variant(1)
    separate = hpcconn.run(write_study(folder, spectra={"seed": 1}), workers=0)
    assert variant.settings == separate.settings
    assert files_of(variant) == files_of(separate)
    for file in files_of(variant).values():
        stored = [(each.path / "data.zarr" / file).read_bytes() for each in (variant, separate)]
        assert stored[0] == stored[1]
    assert variant.findings().equals(separate.findings())


def test_the_stated_study_stays_the_result_and_shares_its_work(swept_once, finished):
    results = swept_once[0]
    assert digests(results.path) == digests(finished.path)
    assert results.findings().equals(finished.findings())
    assert not np.array_equal(results.connectivity(), results.variant(1).connectivity())
    stages = set(computed_last(results.variant(2))["stage"])
    assert "bundles" in stages
    assert not stages & {"forward", "spectra", "filters", "connectivity"}


def test_the_table_follows_each_finding_through_the_variants(swept_once, finished):
    results, printed = swept_once
    table = results.sweep()
    stated = table.query("variant == 0 and significant")
    columns = ["analysis", "where", "direction", "p_value"]
    assert sorted(map(tuple, stated[columns].values)) == sorted(
        map(tuple, finished.findings()[columns].values)
    )
    link = table.query("analysis == 'links'")
    assert link["statistics.threshold"].tolist() == [5, 5, 40, 40]
    assert link["spectra.seed"].tolist() == [0, 1] * 2
    assert link["significant"].tolist() == [True, True, False, False]
    assert link["p_value"].tolist()[1:] == [results.variant(1).links()["p_value"][0], 1, 1]
    assert "significant in 2 of 4" in printed
    nothing = table.query("analysis == 'power'")
    assert nothing["where"].tolist() == ["anywhere"] * 4
    assert nothing["p_value"].iloc[0] == results.power_test()["p_value"].min()
    texts = [text.get_text() for text in hpcconn.figures.sweep_matrix(results).axes[0].texts]
    assert texts[:4] == [f"{p:.2g}" for p in link["p_value"]]


def test_a_finding_of_a_variant_alone_is_listed_once(folder, swept_once, cli):
    shutil.copytree(swept_once[0].path, folder / "results")
    study = write_study(folder, statistics={"threshold": 40})
    assert cli("sweep", study, *VARY, "--workers", 0)[0] == 0
    link = hpcconn.open_results(folder / "results").sweep().query("analysis == 'links'")
    assert link["significant"].tolist() == [False, True, True, False]


def test_run_clean_and_verify_keep_a_sweep(swept, swept_once, cli):
    assert "0 tasks computed" in cli("run", swept / "study.toml", "--workers", 0)[1]
    assert "Deleted 0 files" in cli("clean", swept / "results")[1]
    assert cli("verify", swept / "results")[0] == 0
    assert hpcconn.open_results(swept / "results").sweep().equals(swept_once[0].sweep())
    assert cli("export", swept / "results", "--format", "tsv", "--to", swept / "tsv")[0] == 0
    assert len(pd.read_csv(swept / "tsv/sweep.tsv", sep="\t")) == len(swept_once[0].sweep())


def test_a_damaged_variant_is_named_and_mended(swept, swept_once, cli):
    file = (
        swept
        / "results/data.zarr"
        / files_of(swept_once[0].variant(1))["bundles coupling coherence beta"]
    )
    file.write_bytes(file.read_bytes()[::-1])
    code, printed = cli("verify", swept / "results")
    assert (code, "(sweep 1)" in printed, "`hpcconn sweep` recomputes" in printed) == (
        1,
        True,
        True,
    )
    results = hpcconn.open_results(swept / "results")
    assert results.complete
    with pytest.raises(hpcconn.IncompleteResults, match="resumes it"):
        results.sweep()
    assert " 1 tasks computed" in cli("sweep", swept / "study.toml", *VARY, "--workers", 0)[1]
    assert hpcconn.open_results(swept / "results").sweep().equals(swept_once[0].sweep())


def test_clean_gives_up_a_sweep_when_asked(swept, finished, cli):
    assert cli("clean", swept / "results", "--sweep")[0] == 0
    stored = [
        {f.name for f in (r / "data.zarr").rglob("*.zip")}
        for r in (swept / "results", finished.path)
    ]
    assert stored[0] == stored[1]
    with pytest.raises(hpcconn.InputError, match="Run `hpcconn sweep`"):
        hpcconn.open_results(swept / "results").sweep()


def test_the_methods_name_what_was_tried_even_after_a_variant_is_adopted(swept, cli):
    study = write_study(swept, spectra={"seed": 1})
    printed = cli("run", study, "--workers", 0)[1]
    assert ("0 tasks computed" in printed, "earlier sweep" in printed) == (True, True)
    results = hpcconn.open_results(swept / "results")
    with pytest.raises(hpcconn.InputError, match="no sweep"):
        results.sweep()
    assert next(methods(results, None)) == (
        "The analysis was also run with statistics.threshold = 40 in place of 5; "
        "spectra.seed = 0 in place of 1."
    )


def test_a_killed_sweep_leaves_the_study_whole_and_resumes(resumed, finished, swept_once, cli):
    words = [*HPCCONN, "sweep", resumed / "study.toml", *VARY, "--workers", "1"]
    with psutil.Popen(words, stderr=subprocess.PIPE, text=True) as job:
        assert any("] connectivity" in line for line in job.stderr)
        kill(family(job))
    results = hpcconn.open_results(resumed / "results")
    assert results.complete
    assert results.findings().equals(finished.findings())
    with pytest.raises(hpcconn.IncompleteResults, match="resumes it"):
        results.sweep()
    assert "`hpcconn sweep` command resumes" in cli("status", resumed / "study.toml")[1]
    assert "Deleted" in cli("clean", resumed / "results")[1]
    assert cli("sweep", resumed / "study.toml", *VARY, "--workers", 0)[0] == 0
    results = hpcconn.open_results(resumed / "results")
    assert results.sweep().equals(swept_once[0].sweep())
    assert "spectra" not in set(computed_last(results.variant(1))["stage"])


def test_a_title_a_preview_and_the_report_leave_a_sweep_standing(swept, swept_once, cli):
    assert cli("preview", swept / "study.toml", "--workers", 0)[0] == 0
    assert hpcconn.open_results(swept / "results").sweep().equals(swept_once[0].sweep())
    study = write_study(swept, study={"title": "Another"}, report={"enabled": True})
    results = hpcconn.run(study, workers=0)
    assert results.sweep().equals(swept_once[0].sweep())
    page = (results.path / "report.html").read_text()
    assert "It was also run in 3 variants" in page
    assert "also run with statistics.threshold = 40 in place of 5" in page
    assert "could not be drawn" not in page


def test_findings_are_followed_by_place_and_parcels_by_name(resumed, cli):
    vary = "--vary", "parcels.atlas=aparc", "--vary", "connectivity.min_distance=0.05"
    study = write_study(resumed, statistics={"alpha": 0.2})  # for parcels, with six subjects
    assert cli("sweep", study, *vary, "--workers", 0)[0] == 0
    table = hpcconn.open_results(resumed / "results").sweep().query("where != 'anywhere'")
    by_place = table.query("analysis in ('links', 'bundles')")
    assert sorted(by_place["analysis"]) == ["bundles", "bundles", "links", "links"]
    assert by_place["significant"].all()
    assert set(table.query("analysis == 'parcels'").groupby("finding")["p_value"].count()) == {1}


@pytest.mark.parametrize(
    ("vary", "said"),
    [
        ("statistics.treshold=4,5", "Did you mean 'threshold'"),
        ("statistics.threshold=4,-1", "With statistics.threshold = -1"),
        ("statistics.threshold", "lacks a value"),
        ("statistics.threshold=5", "only the values that the study has"),
        ("study.output=a,b", "no choice of the analysis"),
        ("spectra.bands.beta=[16,24],[60,70]", "Nyquist"),
        ("statistics.contrasts.coupling.tail=less", "not written as a table"),
        (f"spectra.seed={','.join(map(str, range(101)))}", "the limit is 100"),
    ],
)
def test_a_bad_variant_is_refused_before_any_work(folder, cli, vary, said):
    code, printed = cli("sweep", folder / "study.toml", "--vary", vary, "--workers", 0)
    assert (code, said in printed) == (2, True), printed
    assert not (folder / "results/data.zarr").exists()


def test_submit_hands_the_options_on_as_text(folder, cli):
    vary = "spectra.bands={a = [16, 24]},{'$(touch x) b' = [8, 12]}"
    code, script = cli("submit", folder / "study.toml", "--dry-run", "--", "sweep", "--vary", vary)
    assert code == 0, script
    [line] = [each for each in script.splitlines() if each.startswith("action=")]
    echoed = subprocess.check_output(
        ["bash", "-c", f'{line}; printf "%s\\n" "${{action[@]}}"'], text=True
    )
    assert echoed.splitlines() == ["sweep", "--vary", vary]
    for words in ["sweep"], ["sweep", "--vary", "spectra.sed=1"], ["view"]:
        assert cli("submit", folder / "study.toml", "--dry-run", "--", *words)[0] == 2


_PLAIN = st.integers(-9, 9) | st.floats(-9, 9) | st.booleans() | st.text("ab,[]{}='\" ", max_size=5)


@given(st.lists(_PLAIN | st.lists(_PLAIN, max_size=3), min_size=1, max_size=4))
def test_values_are_read_as_the_study_file_has_them(values):
    texts = [to_toml({"a": {"b": value}}).partition("= ")[2].strip() for value in values]
    assert parse_choices([f"a.b={','.join(texts)}"]) == {("a", "b"): values}


def test_words_need_no_quotes():
    parsed = parse_choices(["a.b=dics, [mim,psi],{s1=fell asleep},True,.5,2024-01-01"])
    assert parsed["a", "b"] == [
        "dics",
        ["mim", "psi"],
        {"s1": "fell asleep"},
        True,
        0.5,
        "2024-01-01",
    ]
