import tomllib

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from sklearn.metrics import roc_auc_score

import hpcconn
from hpcconn import outputs as out
from hpcconn.analyses.compare_methods.detection import Mesh, l_curve_corner, roc_area
from hpcconn.analyses.compare_methods.experiment import COLUMNS, Experiment
from hpcconn.analyses.compare_methods.oscillators import Generator
from hpcconn.analyses.compare_methods.settings import Oscillators, Protocol
from hpcconn.commands.compare_methods import orient_head
from hpcconn.config.loading import load_study
from hpcconn.methods.inverse.weights import minimum_norm_weights, scalar_weights
from hpcconn.results.reader import reader
from tests.support import command, write_study

SHORT = Oscillators(samples=20_000, jitter=0.003)
ONE_LOADING = {"lcmv_reg": (0,), "dics_reg": (0.05,)}
FEW = [
    *("--pairs", 6, "--partly-pairs", 1, "--samples", 20_000, "--jitter", 0.003),
    *("--area", 0, "--area", 8, "--coherence", 0.4, "--snr", -20),
]


def band_csd(signals, settings):
    window = np.hanning(settings.segment)
    frequencies, _, spectra = signal.spectrogram(
        signals, settings.sfreq, window, noverlap=settings.segment // 2, mode="complex"
    )
    inside = (frequencies >= settings.band[0]) & (frequencies <= settings.band[1])
    flat = spectra[:, inside].reshape(len(signals), -1)
    return flat @ flat.conj().T


def seeded_coherence(csd, seed=0):
    return np.abs(csd[:, seed]) ** 2 / (csd.diagonal() * csd[seed, seed]).real


@given(*2 * [st.lists(st.integers(0, 6), min_size=1, max_size=20)])
def test_roc_area_equals_scikit_learn(positives, negatives):
    expected = roc_auc_score([1] * len(positives) + [0] * len(negatives), positives + negatives)
    assert roc_area(np.array(positives), np.array(negatives)) == pytest.approx(expected)


@pytest.mark.parametrize("target", [0.1, 0.2, 0.4])
def test_signals_have_the_coherence_asked_for(target):
    settings = Oscillators()
    pair = Generator(settings, np.random.default_rng(0)).pair(target)
    assert seeded_coherence(band_csd(pair, settings))[1] == pytest.approx(target, abs=0.01)
    frequencies, power = signal.welch(pair, 600, nperseg=6000)
    np.testing.assert_allclose(frequencies[power.argmax(axis=1)], 12, atol=0.11)


def test_a_patch_on_a_flat_mesh_has_its_area():
    x, y = np.mgrid[:40, :40].reshape(2, -1)
    corner = np.flatnonzero((x < 39) & (y < 39))[:, None]
    triangles = np.vstack([corner + np.array([0, 1, 40]), corner + np.array([1, 41, 40])])
    mesh = Mesh(np.column_stack([x, y, 0 * x]) * 0.002, triangles)
    assert [mesh.count(mesh.around(820), area) for area in (0, 2e-4)] == [1, 50]


def test_the_l_curve_bends_where_noise_takes_over():
    values = np.logspace(0, -10, 200)
    corner = l_curve_corner(values, values**2 + 1e-8) * values.mean()
    assert 1e-7 < corner < 1e-3


@pytest.mark.parametrize("coloured", [False, True])
def test_the_shortcut_equals_the_plain_route(coloured, finished, tmp_path):
    """Sensor time series, the pipeline's weights, SciPy's spectra and scikit-learn's areas."""
    sensors, noise_cov = reader(finished).read(out.SENSORS, "s01"), None
    if coloured:
        mixing, noise_cov = np.random.default_rng(0).normal(size=(204, 400)), tmp_path / "x-cov.fif"
        mne.Covariance(1e-24 * mixing @ mixing.T, sensors["channels"], [], [], 400).save(noise_cov)
    head = orient_head(
        reader(finished).read(out.TEMPLATE),
        reader(finished).read(out.FORWARD, "s01"),
        sensors,
        noise_cov,
    )
    protocol = Protocol(area=(12,), coherence=(0.4,), snr=(-25,), mne_reg=(0.1,), **ONE_LOADING)
    experiment, fields = Experiment(head, protocol, SHORT), head["leadfield"].T[:, :, None]
    outcomes = list(zip(experiment.sources(3, True), experiment.run(3, True), strict=True))
    assert [sources.patch_coherence for sources, _ in outcomes] == [1, 0.2]
    for sources, (row, areas) in outcomes:
        assert row[COLUMNS.index("distance")] >= 0.1
        first, second = sources.patches
        dipoles = sources.signals
        if sources.patch_coherence == 1:
            dipoles = np.repeat(dipoles, [len(first), len(second)], axis=0)
        clean, noise = fields[:, [*first, *second], 0] @ dipoles, experiment.noise(3)
        level = np.linalg.norm(head["colour"] @ clean) / np.linalg.norm(head["colour"] @ noise)
        data = clean + level * 10 ** (25 / 20) * noise
        csd, every = band_csd(data, SHORT), np.arange(fields.shape[1])
        by_source = fields.transpose(1, 2, 0)
        weights = [
            scalar_weights("lcmv", by_source, data @ data.T, 0.0, n_channels=len(csd)),
            scalar_weights("dics", by_source, csd, 0.05, n_channels=len(csd)),
            minimum_norm_weights(by_source, 0.1)[:, 0],
        ]
        for method, own in enumerate(weights):
            source_csd = band_csd(own @ data, SHORT)
            coherence = seeded_coherence(source_csd, first[0])
            if method == 1:
                pairs = [every, 0 * every + first[0]]
                coherence = hpcconn.canonical_coherence(np.dstack([fields, 0 * fields]), csd, pairs)
            others = np.setdiff1d(every, first)
            expected = [
                roc_auc_score(np.isin(every, [*first, *second]), source_csd.diagonal().real),
                roc_auc_score(np.isin(others, second), coherence[others]),
            ]
            np.testing.assert_allclose(areas[method, :, 0], expected, atol=1e-9)
            np.testing.assert_allclose(areas[method, :, 1], expected, atol=0.1)


def test_the_command_on_a_study_resumes_and_recommends_valid_settings(folder, cli):
    arguments = ["compare-methods", folder / "study.toml", "--to", folder / "out", *FEW]
    done = command(*arguments, ranks=2)
    assert done.returncode == 0
    table = pd.read_csv(folder / "out/auc.tsv", sep="\t")
    assert len(table) == (6 * 2 + 1) * 3 * 2
    assert set(table["method"]) == {"mne", "lcmv", "dics"}
    assert (table["coherence_reached"] - 0.4).abs().max() <= 0.01
    assert table.query("measure == 'power' and area == 0")["auc"].mean() > 0.8
    assert (folder / "out/report.html").read_text().count("data:image/png") == 2
    lines = tomllib.loads(done.stdout.split("\n\n")[1])
    assert load_study(write_study(folder, **lines)).power.inverse == lines["power"]["inverse"]

    write_study(folder)
    kept, lost = sorted((folder / "out/data.zarr/simulations").glob("*.zip"))
    written = kept.stat().st_mtime_ns
    lost.unlink()
    assert cli(*arguments, "--workers", 0)[0] == 0
    assert pd.read_csv(folder / "out/auc.tsv", sep="\t").equals(table)
    assert kept.stat().st_mtime_ns == written
    assert cli("run", write_study(folder, study={"output": "out"}))[0] == 2
    with pytest.raises(hpcconn.InputError, match="compare-methods"):
        hpcconn.open_results(folder / "out")


def test_the_template_with_real_noise(data, tmp_path, cli):
    options = ["--spacing", "ico3", "--noise-cov", data / "sample/sample-cov.fif", "--workers", 0]
    options += ["--lcmv-reg", 0, "--dics-reg", 0.05]
    assert cli("compare-methods", "--to", tmp_path, *FEW, "--pairs", 2, *options)[0] == 0
    table = pd.read_csv(tmp_path / "auc.tsv", sep="\t")
    # Chance is 0.5. Every method finds point sources, and the best finds their link.
    points = table.query("area == 0").groupby(["measure", "method"])["auc"].mean()
    assert len(points) == 6 and points["power"].min() > 0.9 and points["coherence"].max() > 0.9


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--coherence", 2], "--coherence"),
        (["--min-distance", 100], "millimetres"),
        (["--frequency", 40], "band must hold"),
        (["--noise-cov", "absent-cov.fif"], "does not exist"),
    ],
)
def test_a_bad_protocol_is_refused(options, cause, tmp_path, cli):
    code, printed = cli("compare-methods", "--to", tmp_path / "out", *options)
    assert (code, cause in printed, (tmp_path / "out").exists()) == (2, True, False)
