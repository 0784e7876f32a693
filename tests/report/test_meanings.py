"""What is drawn, listed and exported is what was tested."""

import mne
import numpy as np
import pandas as pd
import pytest

import hpcconn
from hpcconn.analyses.connectivity.report import write_parcel_tests
from hpcconn.report.page import Page
from tests.support import SMALL, write_study

IS_LOUD = np.arange(SMALL.n_subjects) % 2 == 1
AGE = 20.0 + 5 * np.arange(SMALL.n_subjects)
GROUPS = {"column": "kind", "groups": ["loud", "quiet"]}
CONTRASTS = {
    "groups": GROUPS | {"conditions": "coupled"},
    "averaged": GROUPS | {"conditions": [["coupled", "uncoupled"]]},
    "adjusted": GROUPS | {"conditions": "coupled", "covariates": ["age"]},
    "interaction": GROUPS | {"conditions": ["coupled", "uncoupled"]},
    "negated": GROUPS | {"weights": {"coupled": -1}},
    "uneven": GROUPS | {"weights": {"coupled": 2, "uncoupled": -1}},
    "aging": {"column": "age", "conditions": "coupled"},
}


@pytest.fixture(scope="module")
def groups(tmp_path_factory):
    """One person in every file: twice as large in the loud, and 2% larger with every year."""
    SMALL.write(folder := tmp_path_factory.mktemp("groups"))
    person = mne.read_epochs(folder / "meg/s01-epo.fif")
    for subject, scale in zip(SMALL.subjects, (1 + IS_LOUD) * 1.02**AGE, strict=True):
        scaled = person.copy().apply_function(lambda data, scale=scale: scale * data)
        scaled.save(folder / f"meg/{subject}-epo.fif", overwrite=True)
    kinds = np.where(IS_LOUD, "loud", "quiet")
    table = pd.DataFrame({"participant_id": SMALL.subjects, "kind": kinds, "age": AGE})
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    study = write_study(
        folder,
        study={"participants": "participants.tsv"},
        connectivity={"metrics": []},
        statistics={"contrasts": CONTRASTS, "pilot": True},
    )
    return hpcconn.run(study, workers=0)


@pytest.mark.parametrize(
    ("contrast", "ratio"),
    [
        ("adjusted", 4),
        ("groups", 4 * 1.02**10),  # the loud are five years older
        ("averaged", 4 * 1.02**10),
        ("negated", 1 / (4 * 1.02**10)),
        ("uneven", 4 * 1.02**10),
        ("interaction", 1),
        ("aging", 1.02**2 * 4 ** np.polyfit(AGE, IS_LOUD, 1)[0]),
    ],
)
def test_the_power_contrast_between_subjects_is_the_planted_one(contrast, ratio, groups):
    found = groups.power_contrast(contrast, average=True)
    assert np.nanmedian(found) == pytest.approx(ratio - 1, abs=0.15 * abs(ratio - 1) + 0.01)


def test_that_contrast_is_drawn_and_exported(groups, cli, tmp_path):
    expected = groups.power_contrast("adjusted", average=True).values.ravel()
    assert cli("export", groups.path, "--format", "tsv", "--group-only", "--to", tmp_path)[0] == 0
    (file,) = tmp_path.glob("mean-power-contrast_adjusted*")
    np.testing.assert_allclose(pd.read_csv(file, sep="\t")["value"], expected, rtol=1e-4)
    bar = hpcconn.figures.power_contrast_map(groups, "adjusted").axes[-1]
    assert bar.get_ylabel() == "% more power,\nloud against quiet"
    assert bar.get_ylim()[1] == pytest.approx(100 * np.nanmax(np.abs(expected)))


def test_a_flow_between_parcels_is_listed_once_under_any_tail(resumed, cli):
    forth, back = ["coupled", "uncoupled"], ["uncoupled", "coupled"]
    contrasts = {
        "forth": {"conditions": forth, "tail": "greater"},
        "back": {"conditions": back, "tail": "greater"},
        "both": forth,
    }
    statistics = {"contrasts": contrasts, "alpha": 0.3}
    study = write_study(resumed, connectivity={"metrics": ["psi"]}, statistics=statistics)
    results = hpcconn.run(study, workers=0)
    assert (
        cli("export", results.path, "--format", "tsv", "--group-only", "--to", resumed / "to")[0]
        == 0
    )
    page = Page(results, True, lambda: None)
    write_parcel_tests(page)
    headings = [block["text"] for block in page.blocks if block["kind"] == "heading"]
    tables = [block["rows"] for block in page.blocks if block["kind"] == "table"]
    listed = {
        heading.partition(",")[0]: {(row[0][0], row[1][0]) for row in rows}
        for heading, rows in zip(headings, tables, strict=True)
    }
    flow = results.parcel_connectivity().mean(["subject", "condition", "band"]).to_pandas()

    def as_it_flows(pair):
        return pair if flow.loc[pair] > 0 else pair[::-1]

    for contrast in contrasts:
        rising = results.parcel_test(contrast).to_dataframe().query("p_value <= 0.3 and t > 0")
        assert len(rising) and listed[contrast] == set(map(as_it_flows, rising.index))
        (file,) = (resumed / "to").glob(f"parcel-test_{contrast}*")
        exported = pd.read_csv(file, sep="\t").set_index(["parcel_a", "parcel_b"])
        assert set(exported.query("p_value <= 0.3 and t > 0").index) == set(rising.index)
    assert listed["back"] == listed["forth"]
