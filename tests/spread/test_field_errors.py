"""A strong source whose field is not quite the lead field's must not look coupled."""

import numpy as np
import pytest
from scipy import linalg

from hpcconn.methods.inverse import field_errors
from tests.spread import groups


def test_the_errors_are_a_ridge_regression(monkeypatch):
    monkeypatch.setattr(field_errors, "N_STRONGEST", 3)
    monkeypatch.setattr(field_errors, "_TOLERANCE", 1e-6)
    rng = np.random.default_rng(0)
    leadfield, positions = rng.normal(size=(7, 2, 15)), rng.uniform(0, 0.06, (7, 3))
    sources = rng.normal(size=(7, 2, 2)) @ leadfield / 4
    model = np.einsum("sdi,sdj->ij", sources, sources) + np.eye(15)
    root = linalg.sqrtm(model)
    target, white = root @ np.cov(rng.normal(size=(15, 300))) @ root, linalg.inv(root)

    terms, leniency = [], []
    for source in np.argsort([linalg.norm(each, 2) for each in sources])[-3:]:
        _, sizes, axes = linalg.svd(sources[source])
        nearness = np.exp(-np.sum((positions - positions[source]) ** 2, axis=1) / 0.025**2)
        for other, weight in zip(leadfield, nearness / nearness.sum() / 2, strict=True):
            for unit in linalg.orth(other.T).T:
                term = np.outer(axes[0], unit) * sizes[0] ** 2
                terms.append(term + term.T)
                leniency.append(75 * weight)
    design = np.array([(white @ term @ white).ravel() for term in terms])
    wanted = (white @ (target - model) @ white).ravel()
    fit = np.linalg.solve(design @ design.T + np.diag(1 / np.array(leniency)), design @ wanted)

    found = field_errors.with_field_errors(model, target, sources, 1e-7 * leadfield, positions)
    expected = np.tensordot(fit, terms, 1)
    np.testing.assert_allclose(found - model, expected, atol=1e-3 * abs(expected).max())


@pytest.fixture(scope="module")
def heads(tmp_path_factory):
    return tmp_path_factory.mktemp("heads")


def test_a_ninefold_source_leaves_no_ghost_and_a_link_stays(heads, monkeypatch):
    """One subject with so many samples that what is left is the model's error."""
    setup = groups.Setup(samples=5000, n_heads=1)
    grid, [head] = groups.heads(heads, setup)
    rng = np.random.default_rng(16)
    gain = groups.subject_gain(rng, head, groups.planted_places(rng, grid, head), setup)
    conditions = {"loud": groups.Condition(power=9), "link": groups.Condition(0.7)}
    spectra = groups.as_spectra(
        {name: groups.sensor_samples(rng, head, gain, c, setup) for name, c in conditions.items()}
    )

    def peaks():
        found = (groups.analyse(grid, head, spectra, name, setup) for name in conditions)
        return np.array([each.values["residual_coherence"].max() for each in found])

    ghost, link = allowed = peaks()
    monkeypatch.setattr(field_errors, "LENIENCY", 1e-9)
    kept = allowed / peaks()
    assert ghost < link / 4
    assert kept[0] < 0.4 and kept[1] > 0.8


@pytest.mark.long
@pytest.mark.parametrize(
    ("setup", "changed"),
    [
        (groups.Setup(), groups.Condition(power=9)),
        (groups.Setup(is_maxwell=True, noise=3), groups.Condition(background=3)),
    ],
    ids=["ninefold", "maxwell"],
)
def test_a_group_in_which_only_power_changes(setup, changed, heads):
    """A small part of `python -m tests.spread`."""
    found = groups.compare_group(
        heads, 16, {"power": changed, "link": groups.Condition(0.7)}, setup
    )
    false = found["power", "coherence"]
    n_false = sum(each.size for each in false)
    assert sum(each.size for each in false if each.share > 0.4) > 0.9 * n_false > 0
    assert sum(each.size for each in found["power", "residual_coherence"]) < n_false / 10
    assert found["link", "residual_coherence"][0].is_at_the_pair
