"""The stored numbers of a whole run, against MNE, SciPy and plain enumeration."""

import os
import shutil
from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy import stats
from scipy.sparse import coo_array
from scipy.spatial.distance import pdist

import hpcconn
from hpcconn import outputs as out
from hpcconn.anatomy.templates import cortex
from hpcconn.methods.inverse.orientations import tangential_directions
from hpcconn.results.reader import reader
from tests.support import SMALL, command, digests, distance_to_planted, write_study

FREQUENCIES, WINDOW = [16, 18, 20, 22, 24], (0.0, 0.6)
FLIPS = 1 - 2 * (np.arange(64)[:, None] >> np.arange(6) & 1)
ONE_SUBJECT = {
    "study": {"subjects": ["s01"]},
    "statistics": {"contrasts": {}},
}


def morlet_csd(epochs, window=WINDOW, decim=2):
    centred = epochs.copy().apply_baseline(window)
    return mne.time_frequency.csd_morlet(centred, FREQUENCIES, *window, decim=decim).mean()


@pytest.fixture(scope="module")
def mne_model(group, tmp_path_factory):
    """Subject s01 by MNE alone: its forward model, and the template's source for each column."""
    subjects = tmp_path_factory.mktemp("subjects")
    os.symlink(group / "subjects/s01", subjects / "s01")
    surfaces = cortex.template_surfaces(None)
    for side, hemisphere in enumerate(cortex.HEMISPHERES):
        for name in ("white", "sphere", "sphere.reg"):
            surface = cortex.read_surface(
                (surfaces.white if name == "white" else surfaces.sphere)[side]
            )
            cortex.write_surface(subjects / f"fsaverage/surf/{hemisphere}.{name}", *surface)
    template = mne.setup_source_space("fsaverage", "ico2", subjects_dir=subjects, add_dist=False)
    space = mne.morph_source_spaces(template, "s01", subjects_dir=subjects)
    bem = mne.make_bem_solution(mne.make_bem_model("s01", 2, (0.3,), subjects))
    info = mne.io.read_info(group / "meg/s01-epo.fif")
    model = mne.make_forward_solution(info, group / "meg/s01-trans.fif", space, bem)
    mne.write_forward_solution(subjects / "s01-fwd.fif", model)
    sources = []
    for side, (before, after) in enumerate(zip(template, space, strict=True)):
        origin = dict(zip(after["use_tris"].flat, before["use_tris"].flat, strict=True))
        sources += [origin[vertex] + 162 * side for vertex in model["src"][side]["vertno"]]
    assert sources != sorted(sources)
    return subjects / "s01-fwd.fif", np.array(sources)


def test_the_planted_link_is_found_in_renumbered_subjects(finished):
    bundles, pairs = finished.bundles("coupling", "beta"), finished.bundle_pairs("coupling", "beta")
    assert list(bundles["significant"][:2]) == [True, False]
    assert bundles["mass"][0] > 0
    ends = finished.sources["position"].values[pairs.query("bundle == 0")[["source_a", "source_b"]]]
    assert np.linalg.norm(ends - SMALL.planted()[1], axis=2).max(axis=1).min() < 1e-6
    assert distance_to_planted(finished, pairs.query("bundle == 0")) < 0.04


def test_csd_equals_mne_with_bad_channels_and_projectors(folder):
    epochs = mne.read_epochs(folder / "meg/s01-epo.fif")
    epochs.info["bads"] = ["MEG 0113", "MEG 2642"]
    epochs.add_proj(mne.compute_proj_epochs(epochs, n_grad=2))
    (folder / "meg/s01-epo.fif").unlink()
    epochs.save(folder / "meg/s01-epo.fif")
    study = write_study(folder, **ONE_SUBJECT, spectra={"decim": 3})
    results = hpcconn.run(study, workers=0)
    assert results.provenance()["ranks"] == {"s01": 200}
    for condition in results.conditions:
        expected = morlet_csd(mne.read_epochs(folder / "meg/s01-epo.fif")[condition], decim=3)
        found = results.csd().sel(condition=condition, band="beta")
        assert list(found["channel_a"]) == expected.ch_names
        np.testing.assert_allclose(found, expected.get_data(), rtol=1e-6)


def test_subtracting_the_evoked_response(folder):
    study = write_study(folder, **ONE_SUBJECT, spectra={"decim": 2, "subtract_evoked": True})
    found = hpcconn.run(study, workers=0).csd().sel(condition="coupled", band="beta")
    induced = mne.read_epochs(folder / "meg/s01-epo.fif")["coupled"].subtract_evoked()
    np.testing.assert_allclose(found, morlet_csd(induced).get_data() * 40 / 39, rtol=1e-6)


@pytest.mark.parametrize(
    ("orientation", "normalization"),
    [
        ("max-power", "leadfield"),
        ("trace", "leadfield"),
        ("normal", "leadfield"),
        ("max-power", "unit-noise-gain"),
    ],
)
def test_power_equals_mne(orientation, normalization, folder, mne_model):
    path, sources = mne_model
    study = write_study(
        folder,
        **ONE_SUBJECT,
        anatomy={"forward": str(path), "trans": None},
        spectra={"decim": 2},
        power={"orientation": orientation, "normalization": normalization},
    )
    results = hpcconn.run(study, workers=0)

    epochs = mne.read_epochs(folder / "meg/s01-epo.fif")
    csds = [morlet_csd(epochs[condition]) for condition in results.conditions]
    common = mne.time_frequency.CrossSpectralDensity(
        np.average([csd.get_data()[np.triu_indices(204)] for csd in csds], 0, [40, 36]),
        epochs.ch_names,
        20,
        1,
    )
    model = mne.read_forward_solution(path)
    model["sol"]["data"] = model["sol"]["data"].astype(float)
    if orientation == "normal":
        model = mne.convert_forward_solution(model, force_fixed=True, use_cps=False)
    filters = mne.beamformer.make_dics(
        epochs.info,
        model,
        common,
        pick_ori=orientation if orientation == "max-power" else None,
        weight_norm={"leadfield": None}.get(normalization, normalization),
        reduce_rank=orientation != "normal",
    )
    for power, csd in zip(results.power()[0, :, 0], csds, strict=True):
        expected = mne.beamformer.apply_dics_csd(csd, filters)[0].data[:, 0]
        np.testing.assert_allclose(power[sources], expected, rtol=1e-6)


def test_coherence_from_mne_objects_in_template_order(finished, group, mne_model):
    path, sources = mne_model
    model, kept = mne.read_forward_solution(path), np.flatnonzero(finished.sources["kept"])
    columns = [list(sources).index(source) for source in kept]
    gain = model["sol"]["data"].reshape(204, -1, 3)[:, columns]
    gain = np.einsum("cso,sdo->csd", gain, tangential_directions(model["source_rr"][columns]))
    far = pdist(finished.sources["position"].values[kept]) >= 0.04
    pairs = np.array(np.triu_indices(len(kept), 1))[:, far]
    csd = morlet_csd(mne.read_epochs(group / "meg/s01-epo.fif")["uncoupled"]).get_data()

    found = finished.connectivity().sel(subject="s01", condition="uncoupled", band="beta")
    np.testing.assert_array_equal([found["source_a"], found["source_b"]], kept[pairs])
    np.testing.assert_allclose(found, hpcconn.canonical_coherence(gain, csd, pairs), atol=2e-5)


def test_a_common_filter_gives_each_condition_the_same_weights(folder, mne_model):
    path, sources = mne_model
    changes = {"anatomy": {"forward": str(path)}, "connectivity": {"common_filter": True}}
    results = hpcconn.run(write_study(folder, **ONE_SUBJECT, **changes), workers=0)
    model, csds = mne.read_forward_solution(path), results.csd().values[:, 0]
    kept = np.flatnonzero(results.sources["kept"])
    columns = [list(sources).index(source) for source in kept]
    gain = model["sol"]["data"].reshape(204, -1, 3)[:, columns].transpose(1, 2, 0)
    gain = tangential_directions(model["source_rr"][columns]) @ gain
    weights = gain @ np.linalg.inv(
        reader(results).read(out.COMMON_MODEL, "s01", "beta", "")["matrix"]
    )
    angles = np.linspace(0, np.pi, 600)
    turned = np.column_stack([np.cos(angles), np.sin(angles)])
    for pair in results.connectivity()[0, 1, 0, ::6000].compute():
        a, b = (turned @ weights[list(kept).index(pair[end])] for end in ("source_a", "source_b"))
        power = [((w @ csds[1]) * w).sum(axis=1).real for w in (a, b)]
        assert pair == pytest.approx(
            (np.abs(a @ csds[1] @ b.T) ** 2 / np.outer(*power)).max(), abs=2e-5
        )


def test_trials_are_equalized_for_connectivity_only(finished):
    counts = finished.trial_counts().query("subject == 's02'")
    assert (list(counts["trials"]), list(counts["used"])) == ([40, 36], [36, 36])
    every, drawn = finished.csd("s02"), finished.csd("s02", equalized=True)
    assert [np.allclose(every[i], drawn[i], rtol=1e-9, atol=0) for i in (0, 1)] == [False, True]


@pytest.mark.long
def test_a_null_study_with_unequal_trial_counts_finds_nothing(tmp_path, capsys):
    null = replace(
        SMALL, n_subjects=8, trials={"many": 24, "few": 12}, coupling={"many": 0, "few": 0}
    )
    assert not hpcconn.run(null.write(tmp_path), workers=0).bundles()["significant"].any()
    biased = hpcconn.run(write_study(tmp_path, null, spectra={"equalize_trials": False}), workers=0)
    assert biased.bundles()["significant"].any()
    assert "differ in trial count" in capsys.readouterr().err


def test_summaries_equal_plain_loops(finished):
    values = finished.connectivity().sel(band="beta").compute()
    mean = values.sel(condition="coupled").mean("subject", dtype=float).to_dataframe()
    mean = mean.rename(columns={"coherence": "value"})
    significant = finished.bundle_pairs().query("p_value <= 0.05").rename(columns={"t": "value"})
    parcel = finished.sources["parcel"].values

    def between(table, first, second):
        a, b = parcel[table["source_a"]], parcel[table["source_b"]]
        return table["value"][((a == first) & (b == second)) | ((a == second) & (b == first))]

    source, other = significant[["source_a", "source_b"]].iloc[0]
    cell = parcel[source], parcel[other]
    reducers = {"count": len, "sum": np.sum, "mean": np.mean, "absmax": lambda v: np.abs(v).max()}
    for table, which in [(significant, {"contrast": "coupling"}), (mean, {"condition": "coupled"})]:
        for summary, reduce in reducers.items():
            found = finished.parcels(**which, summary=summary)
            assert (
                found.loc[cell]
                == found.loc[cell[::-1]]
                == pytest.approx(reduce(between(table, *cell)))
            )
            own = table.query(f"source_a == {other} or source_b == {other}")["value"]
            assert finished.degree(**which, summary=summary)[other] == pytest.approx(reduce(own))
    share = len(between(significant, *cell)) / len(between(mean, *cell))
    assert finished.parcels("coupling", "beta", normalize=True).loc[cell] == pytest.approx(share)
    subject = values[2, 1].astype(float).to_dataframe().rename(columns={"coherence": "value"})
    found = finished.parcel_connectivity()[2, 1, 0].sel(parcel_a=cell[0], parcel_b=cell[1])
    assert found == pytest.approx(between(subject, *cell).mean())


def test_bundle_means_and_effect_size(finished):
    members = finished.bundle_pairs().query("bundle == 1").index
    expected = finished.connectivity()[:, :, 0].values[..., members].mean(axis=-1, dtype=float)
    np.testing.assert_allclose(finished.bundle_means()[..., 1], expected)
    difference = expected[:, 0] - expected[:, 1]
    assert finished.bundles()["effect_size"][1] == pytest.approx(
        difference.mean() / difference.std(ddof=1)
    )
    assert finished.bundles(min_size=3)["size"].min() >= 3 > finished.bundles()["size"].min()


def test_the_parcel_test_equals_scipy(finished):
    means = finished.parcel_connectivity().values[:, :, 0]
    difference = means[:, 0] - means[:, 1]
    known = np.isfinite(difference[0])
    found, values = finished.parcel_test(), difference[:, known]
    t = stats.ttest_1samp(values, 0).statistic
    np.testing.assert_allclose(found["t"].values[known], t, rtol=1e-6)
    null = np.abs(stats.ttest_1samp(FLIPS[:, :, None] * values, 0, axis=1).statistic).max(axis=1)
    expected = (null >= np.abs(t)[:, None] * (1 - 1e-9)).mean(axis=1)
    np.testing.assert_allclose(found["p_value"].values[known], expected)


@pytest.mark.filterwarnings("ignore:No clusters found")
def test_the_power_test_equals_mne(resumed):
    results = hpcconn.run(write_study(resumed, statistics={"power_threshold": 2.0}), workers=0)
    power = np.log(results.power().values[:, :, 0])
    known = np.isfinite(power).all(axis=(0, 1))
    edges = cortex.template_grid(cortex.template_surfaces(None), "ico2")["edges"]
    adjacency = coo_array((np.ones(len(edges)), edges.T), (324, 324)).tocsr()[known][:, known]
    difference = (power[:, 0] - power[:, 1])[:, known]

    def clusters_of(values):
        test = mne.stats.permutation_cluster_1samp_test
        t, clusters, *_ = test(values, 2.0, 2, adjacency=adjacency.tocoo())
        return t, [members for (members,) in clusters]

    # MNE's own exact test counts 31 of the 32 flips, so only its clusters serve.
    flipped = [clusters_of(flip[:, None] * difference) for flip in FLIPS]
    null = np.array([max((abs(t[m].sum()) for m in every), default=0) for t, every in flipped])
    (t, clusters), found = flipped[0], results.power_test()[known].reset_index()
    np.testing.assert_allclose(found["t"], t)
    assert len(clusters) == found["cluster"].max() + 1 > 2
    for members in clusters:
        np.testing.assert_allclose(found["mass"][members], t[members].sum())
        assert found["p_value"][members[0]] == np.mean(null >= abs(t[members].sum()) - 1e-9)


def test_power_contrast_is_over_the_baseline(folder):
    """Every trial repeats its baseline after the event: times a gain in one condition, and
    times 1.5 in the other. Whatever the filter, power then grows by the square of that."""
    gains = {"s01": 2, "s02": 3, "s03": 0.5}
    events = np.c_[200 * np.arange(60), np.zeros(60, int), np.repeat([1, 2], 30)]
    for subject, gain in gains.items():
        epochs = mne.read_epochs(path := folder / f"meg/{subject}-epo.fif")
        before = epochs.get_data()[:30, :, :50]
        trials = np.vstack([np.dstack([before, g * before, g * before]) for g in (gain, 1.5)])
        path.unlink()
        mne.EpochsArray(trials, epochs.info, events, -0.5, {"coupled": 1, "uncoupled": 2}).save(
            path
        )
    study = write_study(
        folder,
        study={"subjects": list(gains)},
        spectra={"method": "fourier", "baseline": [-0.45, -0.05], "window": [0.05, 0.45]},
        connectivity={"metrics": []},
        statistics={"pilot": True},
    )
    results = hpcconn.run(study, workers=0)
    kept, planted = results.sources["kept"].values, np.square([*gains.values()]) - 1.5**2
    found = results.power_contrast().values[:, 0, kept]
    np.testing.assert_allclose(found / planted[:, None], 1, rtol=1e-4)
    # In the grand average, subjects count by their baseline's power.
    weights = results.baseline_power().values[:, 0, kept]
    found = results.power_contrast(average=True).values[0, kept]
    np.testing.assert_allclose(found, planted @ weights / weights.sum(axis=0), atol=1e-4)


@pytest.mark.parametrize("also_under_mpi", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_real_recording_agrees_with_conpy(also_under_mpi, data, tmp_path):
    shutil.copytree(data / "sample", tmp_path / "sample", copy_function=shutil.copyfile)
    (tmp_path / "sample").chmod(0o755)
    os.symlink(data / "subjects", tmp_path / "subjects")
    study, output = tmp_path / "sample/study.toml", tmp_path / "sample/results"
    assert command("run", study).returncode == 0
    if also_under_mpi:
        output.rename(tmp_path / "plain")
        assert command("run", study, ranks=3).returncode == 0
        assert digests(output) == digests(tmp_path / "plain")

    results, reference = hpcconn.open_results(output), np.load(data / "conpy/sample-pipeline.npz")
    np.testing.assert_array_equal(np.flatnonzero(results.sources["kept"]), reference["sources"])
    found = results.connectivity("coherence").compute()
    assert found.shape == (1, 1, 1, reference["n_pairs"])
    places = np.searchsorted(
        *(
            np.asarray(t["source_a"], int) * 5124 + np.asarray(t["source_b"])
            for t in (found, reference)
        )
    )
    assert np.corrcoef(found.values.ravel()[places], reference["coherence"])[0, 1] > 0.99999985
    expected = mne.time_frequency.read_csd(str(data / "sample/sample-csd.h5")).mean().get_data()
    np.testing.assert_allclose(results.csd()[0, 0], expected, rtol=1e-6)
    assert "superiorfrontal-lh" in results.parcels().index
