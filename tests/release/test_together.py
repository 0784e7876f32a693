"""Every metric with every design and export, from each kind of input, across a restart."""

import mne
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import hpcconn
from hpcconn.engine import scheduler, signals
from hpcconn.export.formats import FORMATS
from tests.release.support import (
    DESIGNS,
    EVENTS,
    METRICS,
    read_everything,
    write_everything,
    write_recordings,
)
from tests.simulated.raw import TRIGGER, write_bids_run


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("together")
    return folder, write_recordings(folder, 5, 15)


@pytest.fixture(scope="module")
def from_raw(recordings):
    return hpcconn.run(write_everything(recordings[0] / "raw.toml"), workers=0)


def test_every_accessor_answers_for_every_metric_and_design(from_raw):
    answers = read_everything(from_raw)
    for accessor in ("bundles", "parcels", "degree", "parcel_test", "bundle_means"):
        for design in DESIGNS:
            assert {f"{accessor} {design} gamma {metric}" for metric in METRICS} <= set(answers)


def t_by_scipy(design, values):
    """`values` is (subject, condition, ...). The subjects' columns are those of `participants`."""
    face, scrambled, house = (values.sel(condition=name).values.astype(float) for name in EVENTS)
    in_a, age = np.arange(5) % 2 == 0, 20 + 17 * np.arange(5) % 40
    if design == "groups":
        return stats.ttest_ind(face[in_a], face[~in_a]).statistic
    if design == "aging":
        columns, y = np.c_[age, in_a, np.ones(5)], face - house
        slopes, squares = np.linalg.lstsq(columns, y)[:2]
        return slopes[0] / np.sqrt(squares / 2 * np.linalg.inv(columns.T @ columns)[0, 0])
    other = scrambled if design == "faces" else (scrambled + house) / 2
    return stats.ttest_rel(face, other).statistic


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("metric", METRICS)
def test_every_metric_has_the_statistic_of_every_design(metric, design, from_raw):
    by_parcels = from_raw.parcel_connectivity(metric).sel(band="gamma")
    found = from_raw.parcel_test(design, metric=metric)["t"].values
    is_tested = np.isfinite(found) & ~np.eye(len(found), dtype=bool)
    assert is_tested.sum() > 100
    a, b = (xr.DataArray(each, dims="pair") for each in np.nonzero(is_tested))
    expected = t_by_scipy(design, by_parcels.isel(parcel_a=a, parcel_b=b))
    np.testing.assert_allclose(found[is_tested], expected, rtol=1e-3, atol=1e-4)

    # The bundles hold only pairs beyond the threshold, each with its t.
    values = from_raw.connectivity(metric).sel(band="gamma").compute()
    ends = zip(values["source_a"].values, values["source_b"].values, strict=True)
    t_of = dict(zip(ends, t_by_scipy(design, values), strict=True))
    pairs = from_raw.bundle_pairs(design, metric=metric)
    expected = [t_of[a, b] for a, b in pairs[["source_a", "source_b"]].to_numpy()]
    np.testing.assert_allclose(pairs["t"], expected, rtol=1e-3)
    assert len(pairs) and (pairs["t"].abs() > 3).all()


def test_one_tail_does_not_apply_to_directed_pairs(from_raw):
    assert (from_raw.bundle_pairs("groups", metric="plv")["t"] > 0).all()
    assert (from_raw.bundle_pairs("groups", metric="psi")["t"] < 0).any()


@pytest.mark.parametrize("kind", ["bids", "epochs"])
@pytest.mark.long
def test_other_inputs_give_the_same_across_a_restart(kind, recordings, from_raw, monkeypatch):
    folder, raws = recordings
    for subject, raw in raws.items():
        if kind == "bids":
            write_bids_run(raw, folder / "dataset", subject, 1, EVENTS)
        else:
            events = mne.find_events(raw, TRIGGER)
            mne.Epochs(raw, events, EVENTS, -0.5, 1.0, None).save(folder / f"{subject}-epo.fif")
    changes = {
        "bids": {"input": {"raw": None, "bids_root": "dataset"}, "epochs": {"trigger_codes": None}},
        "epochs": {
            "input": {"raw": None, "epochs": "{subject}-epo.fif"},
            **dict.fromkeys(("epochs", "preprocessing")),
        },
    }[kind]
    study = write_everything(folder / f"{kind}.toml", study={"output": kind}, **changes)
    receive = scheduler.Scheduler._receive

    def stop_halfway(self, node, outcome):
        receive(self, node, outcome)
        if node.task.stage == "connectivity":
            signals.stop.reason = "the test"

    with monkeypatch.context() as patch, pytest.raises(hpcconn.RunStopped):
        patch.setattr(scheduler.Scheduler, "_receive", stop_halfway)
        hpcconn.run(study, workers=0)
    results = hpcconn.run(study, workers=0)
    for metric in METRICS:
        np.testing.assert_allclose(
            results.connectivity(metric), from_raw.connectivity(metric), atol=1e-4
        )
        for design in DESIGNS:
            found, expected = (
                r.parcel_test(design, metric=metric)["t"] for r in (results, from_raw)
            )
            assert np.nanmedian(np.abs(found - expected)) < 1e-3


@pytest.mark.parametrize("name", FORMATS)
def test_every_export(name, from_raw, tmp_path, cli):
    code, printed = cli("export", from_raw.path, "--format", name, "--to", tmp_path, "--group-only")
    if refusal := {"nifti": "volume", "csv": "single subjects"}.get(name):
        assert (code, refusal in printed) == (2, True)
        return
    assert code == 0, printed
    if name == "zarr":  # which holds values, and no tests
        assert set(xr.open_zarr(tmp_path / "results.zarr")) > set(from_raw.metrics)
        return
    written = " ".join(path.name for path in tmp_path.iterdir())
    assert all(design in written for design in DESIGNS)
    assert all(word in written for word in ("mim", "plv", "wpli", "envelope"))


def test_the_report(from_raw, cli):
    code, printed = cli("report", from_raw.path)
    assert code == 0, printed
    page = (from_raw.path / "report.html").read_text()
    assert "could not be drawn" not in page
    assert all(design in page for design in DESIGNS)
