"""The model of uncoupled sources, residual coherence and the spread share."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import hpcconn
from hpcconn.methods.inverse.orientations import along_principal_directions
from hpcconn.methods.inverse.uncoupled import MODEL_LOAD, sampled_model, uncoupled_model
from hpcconn.methods.metrics.residual import residual_filters
from hpcconn.methods.metrics.table import METRICS
from hpcconn.outputs.values import strip_values
from hpcconn.report.methods_text import methods
from hpcconn.report.methods_text.references import Citations
from tests.spread import nulls
from tests.support import SMALL, distance_to_planted, warnings_of, write_study

BOTH = {"metrics": ["coherence", "residual_coherence", "plv"]}
UNCOUPLED = replace(SMALL, n_subjects=7, coupling={"coupled": 0.0, "uncoupled": 0.0})


@pytest.mark.parametrize("sees_radial", [False, True])
def test_the_model_has_the_most_likely_powers(sees_radial, monkeypatch):
    """Against a general optimiser, which knows the Gaussian likelihood and no rule of updating."""
    rng = np.random.default_rng(0)
    leadfield, samples = rng.normal(size=(9, 3, 12)), rng.normal(size=(12, 40))
    samples += 5 * leadfield[0].T @ rng.normal(size=(3, 40))
    target = samples @ samples.T / 40
    fields = leadfield if sees_radial else along_principal_directions(leadfield)
    sensors = rng.normal(size=(5 * sees_radial, 12))

    def cost(model):
        return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, target))

    def likeliest(patterns):
        """The best model with one power for each of `patterns` (dipole, channel), and for noise."""
        parts = [each.T @ each for each in (*patterns, *sensors[:, None], np.eye(12))]
        fit = optimize.minimize(lambda x: cost(np.tensordot(x**2, parts, 1)), np.ones(len(parts)))
        return np.tensordot(fit.x**2, parts, 1)

    arguments = 1e-7 * leadfield, target, sees_radial, sensors if sees_radial else None
    early = uncoupled_model(*arguments).matrix
    monkeypatch.setattr("hpcconn.methods.inverse.uncoupled._ITERATIONS", 1000)
    found = uncoupled_model(*arguments)
    np.testing.assert_allclose(linalg.eigvalsh(found.matrix, likeliest(found.sources)), 1, 1e-3)
    assert 0 < cost(early) - cost(found.matrix) < 0.15  # a run stops early, and loses little
    assert cost(early) < cost(likeliest(fields)) - 0.3  # the orientations are fitted too
    # Each source stays within its own dipoles' fields.
    mixing = found.sources @ np.linalg.pinv(fields)
    np.testing.assert_allclose(mixing @ fields, found.sources, atol=1e-8)


def test_the_model_keeps_powers_and_drops_coupling():
    rng = np.random.default_rng(1)
    leadfield = rng.normal(size=(8, 3, 60))
    leadfield[:, 2] = leadfield[7, 1] = 0
    first, second = leadfield[:2, 0]
    independent = 3 * np.outer(first, first) + np.outer(second, second) + np.eye(60)
    coupled = independent + np.outer(first, second) + np.outer(second, first)
    for target in (independent, coupled):
        error = uncoupled_model(leadfield, target, False).matrix - independent
        assert np.linalg.norm(error) < 0.08 * np.linalg.norm(independent)


@pytest.mark.parametrize("n_samples", [30, 3000])
def test_the_drawn_csd_has_the_sampling_error_of_the_data(n_samples):
    rng = np.random.default_rng(4)
    mixing = rng.normal(size=(60, 60)) * rng.uniform(0.3, 3, 60)
    model, samples = mixing @ mixing.T, mixing @ (rng.normal(size=(60, n_samples, 2)) @ [1, 1j])
    csd, white = samples @ samples.conj().T / (2 * n_samples), np.linalg.inv(mixing)
    drawn = sampled_model(model + MODEL_LOAD * np.eye(60), csd, 0)
    errors = [np.linalg.norm(white @ (each - model) @ white.T) for each in (drawn, csd)]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)


def test_residual_coherence_equals_a_dense_search():
    rng = np.random.default_rng(2)
    fields, samples = rng.normal(size=(5, 2, 9)), rng.normal(size=(9, 12, 2)) @ [1, 1j]
    csd, model = samples @ samples.conj().T / 6, np.cov(rng.normal(size=(9, 50)))
    filtered = fields @ np.linalg.inv(model)
    weights = [linalg.inv(linalg.sqrtm(f @ g.T)) @ f for f, g in zip(filtered, fields, strict=True)]
    angles = np.linspace(0, np.pi, 600)
    u = np.column_stack([np.cos(angles), np.sin(angles)])
    expected = [
        [(abs(u @ a @ (csd - model) @ b.T @ u.T) ** 2).max() for b in weights] for a in weights
    ]
    strips = strip_values(
        ["residual_coherence"], residual_filters(fields, csd - model, model), None
    )
    assert np.max(expected) > 1
    np.testing.assert_allclose(strips(slice(None), slice(None))[0], expected, rtol=1e-4)


def test_the_plv_of_gaussian_signals():
    first, own = np.random.default_rng(3).normal(size=(2, 200_000, 2)) @ [1, 1j]
    for coherency in (0.1, 0.6, 0.95):
        cross = first * (coherency * first + np.sqrt(1 - coherency**2) * own).conj()
        plv = abs(np.mean(cross / abs(cross)))
        assert METRICS["plv"].from_coherence(coherency**2) == pytest.approx(plv, abs=0.005)


def test_a_true_link_has_no_share_and_a_residual(resumed):
    results = hpcconn.run(write_study(resumed, connectivity=BOTH), workers=0)
    for metric in BOTH["metrics"]:
        first = results.bundles(metric=metric).iloc[0]
        pairs = results.bundle_pairs(metric=metric).query("bundle == 0")
        assert first["significant"] or metric == "plv"  # six subjects are too few for that
        assert first["mass"] > 0
        if is_own := metric == "residual_coherence":
            # With six subjects, a pair with a hundredth of the effect can have the largest t.
            means = results.connectivity(metric=metric).mean("subject").squeeze().values
            pairs = pairs.loc[[np.argmax(means[0] - means[1])]]
        assert distance_to_planted(results, pairs) < (1e-6 if is_own else 0.03)
        assert np.isnan(first["spread_share"]) if is_own else abs(first["spread_share"]) < 0.2
    assert not warnings_of(results)
    cite = Citations()
    text = " ".join(sentence for each in methods.PARAGRAPHS for sentence in each(results, cite))
    assert "Residual coherence is hpcconn's own measure, and is unpublished" in text
    assert any("Wipf" in each for each in cite.references())


@pytest.fixture(scope="module")
def noisier(tmp_path_factory):
    """Nothing is coupled, and one condition's sensors have far more noise."""
    UNCOUPLED.write(folder := tmp_path_factory.mktemp("noisier"))
    for index, path in enumerate(sorted(folder.glob("meg/*-epo.fif"))):
        epochs = mne.read_epochs(path)
        own = epochs.events[:, 2] == epochs.event_id["coupled"]
        epochs._data[own] += np.random.default_rng(index).normal(0, 3e-11, epochs._data[own].shape)
        epochs.save(path, overwrite=True)
    return folder


@pytest.mark.parametrize(
    "settings",
    [
        BOTH,
        pytest.param({"inverse": "lcmv"}, marks=pytest.mark.long),
        {"inverse": "mne"},
        {"common_filter": True},
    ],
    ids=["dics", "lcmv", "mne", "common"],
)
def test_what_power_alone_made_is_warned_of(settings, noisier, capsys):
    results = hpcconn.run(write_study(noisier, UNCOUPLED, connectivity=settings), workers=0)
    for metric in set(results.metrics) - {"residual_coherence"}:
        first = results.bundles(metric=metric).iloc[0]
        assert first["significant"]
        assert 0.4 < first["spread_share"] < 1.3
    assert any("field spread alone" in text for text in warnings_of(results))
    assert "field spread alone" in capsys.readouterr().err


def test_without_the_share_the_warning_rests_on_power(noisier):
    results = hpcconn.run(
        write_study(noisier, UNCOUPLED, statistics={"spread_share": False}), workers=0
    )
    assert "uncoupled" not in set(results.provenance()["tasks"]["stage"])
    assert results.bundles()["spread_share"].isna().all()
    assert any("Power differs too" in text for text in warnings_of(results))


def test_false_alarms_on_coherence_values(tmp_path):
    """A small part of `python -m tests.spread.nulls`."""
    pool, limit = (
        nulls.make_pool(tmp_path, 60, ["coherence"], "abc"),
        stats.binom.isf(0.005, 80, 0.05),
    )
    assert (
        nulls.false_alarms(pool, nulls.CASES["10 against 30, pooled, 1.5 times the SD"], 80) > limit
    )
    for name in ("10 against 30, unequal, 1.5 times the SD", "F over 3 conditions"):
        assert nulls.false_alarms(pool, nulls.CASES[name], 80) <= limit
    skews = dict(zip(nulls.EXPONENTS, nulls.skews(pool.values["coherence"][:, 0]), strict=True))
    assert abs(skews[METRICS["coherence"].symmetric_exponent]) < 0.2 < skews[1]
