import tomllib

import mne
import numpy as np
import pandas as pd
import pytest

from benchmarks import reproduce_lcmv
from hpcconn.analyses.compare_methods import experiment, report
from hpcconn.analyses.compare_methods.mixtures import dics_maps, lcmv_maps
from hpcconn.analyses.compare_methods.oscillators import Generator
from hpcconn.analyses.compare_methods.settings import Oscillators, Protocol
from hpcconn.commands.compare_methods import orient_head
from hpcconn.methods.inverse.beamformer import regularized_inverse
from hpcconn.methods.inverse.weights import scalar_weights, source_power

SHORT = Oscillators(samples=9000, jitter=0.004)


def test_each_reg_means_what_it_does_in_a_study_of_reduced_rank(monkeypatch):
    """Maxwell filtering leaves a quarter of the rank, and a study's reg counts the channels."""
    rng, channels, rank = np.random.default_rng(0), 32, 8
    forward = {
        "sources": np.arange(200),
        "leadfield": rng.normal(size=(200, 3, channels)),
        "position": rng.uniform(-0.1, 0.1, (200, 3)),
        "normal": np.tile([0.0, 0.0, 1.0], (200, 1)),
    }
    sensors = {"channels": list(map(str, range(channels))), "transform": np.eye(rank, channels)}
    head = orient_head({"triangles": np.arange(198)[:, None] + [0, 1, 2]}, forward, sensors, None)
    calls = []

    def recorded(function):
        def call(*arguments):
            calls.append((arguments, function(*arguments)))
            return calls[-1][1]

        return call

    for function in (lcmv_maps, dics_maps):
        monkeypatch.setattr(experiment, function.__name__, recorded(function))
    protocol = Protocol(area=(0,), coherence=(0.4,), snr=(-10,))
    [(_, areas)] = experiment.Experiment(head, protocol, SHORT).run(0, False)
    assert len(areas) == len(experiment.methods_scored(protocol.model_dump()))

    ((fields, covariance, csd, seed, *_), lcmv), (_, dics) = calls
    sweeps = [("lcmv", covariance, protocol.lcmv_reg, lcmv), ("dics", csd, protocol.dics_reg, dics)]
    for method, matrix, regs, maps in sweeps:
        for reg, (power, coherence) in zip(regs, maps, strict=True):
            weights = scalar_weights(method, fields[:, None], matrix, reg, n_channels=channels)
            np.testing.assert_allclose(power, source_power(weights, csd), rtol=1e-8)
            cross = weights @ csd @ weights.T
            if method == "dics":
                cross = fields @ regularized_inverse(csd, reg, channels) @ fields.T
            own = cross.diagonal().real
            np.testing.assert_allclose(coherence, abs(cross[seed]) ** 2 / own / own[seed], 1e-8)


def test_every_method_is_judged_at_its_best_reg(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_pictures", lambda *_: ["", ""])  # slow; the command's test draws
    settings = Protocol(mne_reg=(0.1, 1, 10)).model_dump()
    settings |= {"pairs": 2, "head": "none", "noise": "white"}
    methods = experiment.methods_scored(settings)
    areas = np.full((2, len(methods), 2, 3), 0.5)
    winners = [("dics", 5, 0, 0.9), ("lcmv", 0, 0, 0.8), ("mne", 1, 0, 0.7)]
    winners += [("dics", 0.005, 1, 0.6), ("lcmv", 0.5, 1, 0.8), ("mne", 1, 1, 0.7)]
    for method, reg, measure, area in winners:
        areas[:, methods.index((method, reg)), measure] = area
    simulations = np.array([[pair, 0.1, 0, 0, 0.4, 1, 0.4, 1, np.nan] for pair in (0, 1)])
    lines = report.write(tmp_path, [{"simulations": simulations, "areas": areas}], settings)

    best = {name: (keys["inverse"], keys["reg"]) for name, keys in tomllib.loads(lines).items()}
    assert best == {"power": ("dics", 5), "connectivity": ("lcmv", 0.5)}
    table = pd.read_csv(tmp_path / "auc.tsv", sep="\t").query("pair == 0")
    table["measure"] = table["measure"].map(experiment.MEASURES.index)
    assert sorted(map(tuple, table[["method", "reg", "measure", "auc"]].values)) == sorted(winners)
    assert set(pd.read_csv(tmp_path / "sweep.tsv", sep="\t")["reg"]) == {0.1, 1, 10}
    assert len(pd.read_csv(tmp_path / "beamformer_sweep.tsv", sep="\t")) == 2 * (3 + 5)
    page = (tmp_path / "report.html").read_text()
    assert page.count("is at an end") == 1 and "<code>--dics-reg</code>" in page


def test_lcmv_maps_equal_those_of_mne_and_scipy(monkeypatch):
    helmet = reproduce_lcmv.ctf_helmet()
    helmet = mne.pick_info(helmet, np.arange(0, 274, 12))
    monkeypatch.setattr(reproduce_lcmv, "ctf_helmet", lambda: helmet)
    rng, centre = np.random.default_rng(0), np.array([0, 0, 0.04])
    with mne.use_log_level("error"):
        positions, normals = centre + rng.uniform(-0.04, 0.04, (6, 3)), np.tile(np.eye(3), (2, 1))
        model = reproduce_lcmv.sphere_model(positions, normals, centre)
        noise = rng.standard_normal((helmet["nchan"], SHORT.samples))
        distance = reproduce_lcmv.distance_from_peers(
            model, reproduce_lcmv.Recording(noise, SHORT), Generator(SHORT, rng).pair(0.4)
        )
    assert distance == pytest.approx(np.zeros((3, 2)), abs=1e-6)
