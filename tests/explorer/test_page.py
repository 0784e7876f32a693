"""A user's clicks, in Chromium."""

import numpy as np
import pytest

import hpcconn
from tests.explorer.page import Page
from tests.explorer.support import planted_sources, stored_rows
from tests.report.support import MARKUP, WINDOWS, browser
from tests.support import write_study

SIZE = "1300,900"


def errors(ask):
    return [entry for entry in ask("/se/log", type="browser") if entry["level"] == "SEVERE"]


def test_a_click_on_a_planted_end_finds_the_other(resumed, serve):
    study = write_study(
        resumed,
        study={"title": MARKUP, "conditions": {MARKUP: ["coupled"], "01": ["uncoupled"]}},
        spectra={"window": None, "windows": WINDOWS},
        connectivity={"keep_values": False},
        statistics={"contrasts": {MARKUP: [MARKUP, "01"]}, "spread_share": False},
        parcels={"atlas": "aparc"},
    )
    results = hpcconn.run(study, workers=0)
    left, right = planted_sources(results)
    expected = stored_rows(results, left).squeeze("band")
    with browser(resumed / "profile", SIZE) as ask:
        page = Page(ask, serve(results).url)
        assert page.text("title") == MARKUP
        page.choose("window", 1)
        page.click("//button[.='Left']")
        page.press(*page.place(left))
        assert results.sources["parcel"].item(left) in page.text("chosen")
        assert page.run("return state.row.values")[right] > 5
        page.choose("show", 1)
        assert np.nanargmax(np.array(page.run("return state.row.values"), float)) == right
        assert results.sources["parcel"].item(right) in page.text("partners").splitlines()[1]

        page.choose("show", 2)
        page.choose("subject", 3)
        expected = expected.sel(subject="s04", condition=MARKUP)
        shown = np.array(page.run("return state.row.values"), float)
        np.testing.assert_allclose(shown, expected.sel(window="late"), atol=2e-6)
        strongest = page.run("return state.row.partners[0]")
        over_time = page.run("return document.getElementById('chart').data[0].y")
        np.testing.assert_allclose(over_time, expected.sel(source=strongest), atol=2e-6)

        # Turning the brain chooses no source, and a new map keeps the view.
        eye = "return cortex.element._fullLayout.scene._scene.getCamera().eye.z"
        page.drag_down(120)
        assert page.run("return state.source") == left and (turned := page.run(eye)) > 0.2
        page.click("//table[@id='bundles']/tbody/tr[1]")
        assert abs(page.run(eye) - turned) < 0.05
        assert page.text("chosen").startswith("Bundle 0: ")
        coloured = page.run("return cortex.picture.colours")
        pairs = results.bundle_pairs(window="late").query("bundle == 0")
        ends = np.unique(pairs[["source_a", "source_b"]])
        assert [i for i, colour in enumerate(coloured) if colour] == ends.tolist()
        assert {left, right} <= set(ends)
        means = page.run("return document.getElementById('chart').data.map((own) => own.y)")
        np.testing.assert_allclose(means, results.bundle_means(window="late")[..., 0])
        ticks = page.run("return [...document.querySelectorAll('.xtick')].map(t => t.textContent)")
        assert ticks == [MARKUP, "01"]
        assert page.run("return document.querySelectorAll('b').length") == 0
        assert errors(ask) == []


def test_a_tap_takes_the_source_in_front_with_no_hover(finished, serve, tmp_path):
    left, right = planted_sources(finished)
    with browser(tmp_path / "profile", SIZE) as ask:
        page = Page(ask, url := serve(finished).url)
        page.click("//button[.='Left']")
        page.run("cortex.element.on('plotly_hover', () => { window.hasHovered = true; })")
        x, y = page.place(left)
        page.press(30, y, "touch")  # beside the brain
        assert page.run("return [state.source, window.hasHovered]") == [None, None]
        page.press(x, y, "touch")
        assert page.run("return state.source") == left

        # One hemisphere hides the other, unless it is not shown.
        page.press(*page.place(right), "touch")
        assert page.run("return study.hemi[state.source]") == 0
        page.click("//button[.='Right']")
        page.press(*page.place(right), "touch")
        assert page.run("return state.source") == right
        page.click("//select[@id='side']/option[@value='0']")
        page.press(*page.place(left), "touch")
        assert page.run("return study.hemi[state.source]") == 0

        # Plotly finds the same source, and serves if its private matrices are gone.
        page = Page(ask, url)  # after a touch, Plotly tells of no hover
        page.click("//button[.='Left']")
        x, y = page.place(left)
        page.point_at(x, y)
        assert page.text("pointed").startswith(f"Source {left},")
        for _ in range(50):
            page.point_at(x + 1, y)
            page.point_at(x, y)
            page.settle()
            if page.run("return cortex.hovered") == left:
                break
        without = "return cortex.sourceAt.call({...cortex, element: {}}, {})"
        assert page.run(without) == left
        assert errors(ask) == []


@pytest.mark.long
def test_a_volume_without_contrasts(folder, serve):
    study = write_study(
        folder,
        study={"subjects": ["s01"]},
        anatomy={"volume_spacing": 0.025},
        statistics={"contrasts": {}},
    )
    results = hpcconn.run(study, workers=0)
    x = np.where(results.sources["kept"], results.sources["position"][:, 0], 0)
    with browser(folder / "profile", SIZE) as ask:
        page = Page(ask, serve(results).url)
        page.click("//button[.='Left']")
        page.press(*page.place(source := int(x.argmin())))
        shown = np.array(page.run("return state.row.values"), float)
        np.testing.assert_allclose(shown, stored_rows(results, source)[0, 0, 0], atol=2e-6)
        assert errors(ask) == []


def test_a_contrast_of_windows_opens_in_its_tested_window(resumed, serve):
    study = write_study(
        resumed,
        spectra={"window": None, "windows": {"pre": [-0.5, 0], "post": [0.1, 0.6]}},
        statistics={"contrasts": {"task": {"conditions": "coupled", "windows": ["post", "pre"]}}}
        | {"spread_share": False},
    )
    with browser(resumed / "profile", SIZE) as ask:
        page = Page(ask, serve(hpcconn.run(study, workers=0)).url)
        assert page.run("return choices().window") == "post"
        assert "post minus pre, for coupled" in page.text("question")
        page.choose("show", 1)
        page.choose("window", 0)
        assert page.text("question") == "task is not tested in this window."
        assert not errors(ask)
