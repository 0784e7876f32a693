"""The examples in the docs run, their links lead somewhere, and the key reference is current."""

import os
import re
import shlex
import shutil
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from mkdocs.exceptions import Abort

import hpcconn
from docs import gallery, generate, site
from hpcconn.commands import demo
from hpcconn.config.loading import load_study
from hpcconn.config.study import Study
from hpcconn.simulation.study import Simulation
from tests.release.support import write_everything, write_recordings

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
# Each has a test that follows it from its start.
WALKED = ("tutorial", "task-study", "resting-study", "recipes")


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S)
    return [(language, text) for language, text in found if language in languages]


def test_the_tutorial(tmp_path, monkeypatch, cli):
    """On a coarser grid and with fewer subjects than the demo's, for speed."""
    sections = {"anatomy": {"skull_spacing": "ico2"}, "statistics": {"max_spread": 0.03}}
    monkeypatch.setattr(
        demo, "Simulation", partial(Simulation, 8, spacing="ico2", sections=sections)
    )
    monkeypatch.chdir(tmp_path)
    names, study = {}, Path("demo/study.toml")
    for language, text in blocks(ROOT / "docs/tutorial.md", "sh", "python", "toml"):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            study.write_text(f"{study.read_text()}\n{text}\n[report]\nenabled = false\n")
        for line in text.splitlines() if language == "sh" else ():
            code, printed = cli(*shlex.split(line)[1:])
            assert code == 0, printed
            if "hpcconn demo" in line:
                assert re.search(r"Found: 1 significant .* 1 link\.", printed)
                assert "is 0 and 0 mm from the planted ends" in printed
                assert Path("demo/results/report.html").exists()
    assert hpcconn.open_results("demo/results").bundles(metric="imaginary_coherence")[
        "significant"
    ][0]
    assert Path("connectogram.pdf").exists()
    results = hpcconn.open_results("demo/results")
    power = results.power(average=True).sel(band="beta").mean("condition").values
    positions = results.sources["position"].values
    peaks = [np.where(side * positions[:, 0] > 0, power, 0).argmax() for side in (-1, 1)]
    np.testing.assert_allclose(positions[peaks], Simulation().planted()[1], atol=1e-6)


@pytest.mark.long
def test_the_python_on_the_other_pages(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    subjects = ["sub002", "sub003", "sub004", "sub006", "sub007", "sub008"]
    for name, subject in zip(write_recordings(tmp_path, 6, 9), subjects, strict=True):
        shutil.move(f"{name}_raw.fif", f"{subject}_raw.fif")
    changes = {
        "connectivity": {
            "metrics": ["coherence", "imaginary_coherence", "psi"],
            "parcel_metrics": ["reversed_granger"],
        },
        "statistics": {"contrasts": {"faces": ["face", "scrambled"]}},
        "anatomy": {"spacing": "ico2"},
    }
    results = hpcconn.run(write_everything(tmp_path / "study.toml", **changes), workers=0)
    assert (
        cli("export", "results", "--format", "conpy", "--to", "conpy", "--metric", "coherence")[0]
        == 0
    )
    assert cli("export", "results", "--format", "zarr", "--to", "study.zarr")[0] == 0
    for path in Path("conpy").glob("connectivity_*"):
        path.rename("{}-{}-con.h5".format(*path.name.split("_")[1:3]))
    os.mkdir("subjects")
    rng = np.random.default_rng(0)
    given = {
        "hpcconn": hpcconn,
        "results": results,
        "power": list(rng.laplace(size=(2, 200, 30))),
        "samples": rng.normal(size=(100, 8)).view(complex),
        "structure": np.eye(4, k=1) + np.eye(4, k=-1),
    }
    examples = [
        text for page in PAGES if page.stem not in WALKED for _, text in blocks(page, "python")
    ]
    for text in examples:
        exec(text, dict(given))
    assert len(examples) >= 5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_study_file_excerpts_are_valid(page):
    for _, text in blocks(page, "toml"):
        table = {"input": {"raw": "x"}} | tomllib.loads(text)
        if "spectra" in table:
            table["spectra"].setdefault("bands", {"alpha": [7, 13]})
        if "statistics" in table:
            table["statistics"].setdefault("contrasts", {})
        assert Study.model_validate(table)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_site_builds_and_a_broken_link_stops_it(tmp_path):
    site.build_site(tmp_path / "site")
    assert "hpcconn view" in (tmp_path / "site/docs/commands.html").read_text()
    others = shutil.ignore_patterns(".*", "hpcconn", "tests", "demo", "site", "*.sif")
    copy = shutil.copytree(ROOT, tmp_path / "copy", ignore=others)
    with (copy / "docs/eeg.md").open("a") as page:
        page.write("[a link](methods.md#nowhere)\n")
    with pytest.raises(Abort):
        site.build_site(tmp_path / "site", copy)


def test_the_gallery_has_every_figure():
    shown = [name for figures in gallery.GALLERY.values() for name in figures]
    assert sorted(shown) == sorted(hpcconn.figures.__all__)


def test_the_examples_load():
    assert load_study(ROOT / "examples/resting.toml").networks
    for name in ("eegmat", "eyes", "fists"):
        assert Study.model_validate(tomllib.loads((ROOT / f"examples/{name}.toml").read_text()))


def test_the_reference_is_current():
    for path, text in generate.pages().items():
        assert path.read_text() == text, "run `python -m docs.generate`"
    for _, model in generate.sections():
        assert all(field.description for field in model.model_fields.values())
