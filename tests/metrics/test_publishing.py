"""Seeds, parcel signals, windows and sensors in the report and the exports."""

import shutil

import numpy as np
import pandas as pd
import pytest

import hpcconn
from tests.metrics.support import one_subject
from tests.report.support import Report

pytestmark = pytest.mark.long


def test_directions_survive_the_export(links, ends, cli, tmp_path):
    code, _ = cli("export", links.path, "--format", "tsv", "--to", tmp_path, "--metric", "granger")
    assert code == 0
    left, right = links.sources["parcel"].values[ends]
    (path,) = tmp_path.glob("**/parcel-coupling-mean*leftward*")
    table = pd.read_csv(path, sep="\t", index_col=0)
    expected = links.parcel_coupling("granger").mean("subject").loc["leftward", "beta"]
    assert np.allclose(table, expected, equal_nan=True, rtol=1e-4)
    assert table.loc[right, left] > 4 * table.loc[left, right]


def test_the_report_lists_a_directed_link_from_its_leader(links, ends, tmp_path):
    from hpcconn.analyses.regions import report as parcel_signals
    from hpcconn.analyses.seeds import report as seeds
    from hpcconn.report.page import Page

    shutil.copytree(links.path, tmp_path / "results")
    page = Page(hpcconn.open_results(tmp_path / "results"), True, lambda: None)
    page.drawing = False
    parcel_signals.write(page)
    seeds.write(page)
    left, right = links.sources["parcel"].values[ends]
    directed = [b for b in page.blocks if b["kind"] == "table" and b["header"][0] == "from"]
    assert len(directed) >= 2
    for table in directed[0], next(b for b in directed[1:] if b["caption"].startswith("lagged")):
        listed = [(row[0][0], row[1][0]) for row in table["rows"]]
        assert (right, left) in listed
        assert (left, right) not in listed


def test_the_report_of_a_volume_study_with_everything(linked):
    study = one_subject(
        linked,
        study={"conditions": {"leftward": ["leftward"]}},
        anatomy={"volume_spacing": 0.02},
        spectra={"window": [-0.2, 1.2], "sliding": {"length": 0.7, "step": 0.7}},
        connectivity={
            "parcel_metrics": ["granger"],
            "seeds": {"left": {"position": [-0.045, -0.055, 0.04]}},
        },
        report={"enabled": True},
    )
    report = Report(hpcconn.run(study, workers=0).path)
    assert "could not be drawn" not in report.text
    assert {"seed_map", "parcel_coupling", "connectivity_over_time", "evoked"} <= {*report.figures}
    assert "Wilson's factorization" in report.text
