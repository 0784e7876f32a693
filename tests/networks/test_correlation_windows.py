from pathlib import Path

import numpy as np
import pytest

from hpcconn.analyses.networks.correlation_windows import Network, Rule, analyze_windows
from hpcconn.analyses.networks.nodes import locate_nodes, read_nodes
from hpcconn.errors import InputError

RULE = Rule(length=50, separation=10, within=0.6, external=0.5)
NETWORKS = [Network((0, 1, 2), (0,), (9,)), Network((3, 4, 5), (3, 5), (9,))]
UNRELATED = Network((6, 7, 8), (6,), (9,))


@pytest.fixture
def power():
    rng = np.random.default_rng(0)
    power = rng.normal(size=(2000, 10))
    power[200:600, :3] += 2 * rng.normal(size=(400, 1))
    power[400:1000, 3:6] += 2 * rng.normal(size=(600, 1))
    power[1400:1800] += 3 * rng.normal(size=(400, 1))  # everything at once is no network
    return power


def test_finds_planted_windows_and_ignores_global_ones(power):
    result = analyze_windows(power, np.arange(2000), [*NETWORKS, UNRELATED], RULE)
    centres = result.row[(result.network == 0) & (result.row < 1300)] + 25
    assert centres.min() > 175 and centres.max() < 625
    assert not np.any((result.row > 1400) & (result.row < 1750))
    np.testing.assert_allclose(result.share, [0.2, 0.3, 0], atol=0.04)
    np.testing.assert_allclose(result.overlap[[0, 1], [1, 0]], [1 / 2, 1 / 3], atol=0.07)
    assert result.chance_share.max() < 0.01
    assert np.isnan(result.seed_maps[-1]).all() and np.isnan(result.overlap[2]).all()


def test_summaries_equal_brute_force(power):
    result = analyze_windows(power, np.arange(2000), NETWORKS, RULE)
    matrices = np.array([np.corrcoef(power[row : row + 50].T) for row in result.row])
    first = matrices[result.seed == 0]
    np.testing.assert_allclose(result.within[result.seed == 0], first[:, 0, 1:3].min(axis=1))
    np.testing.assert_allclose(result.external[result.seed == 0], np.abs(first[:, 0, 9]))
    z = np.arctanh(first * (1 - np.eye(10))).mean(axis=0)
    np.testing.assert_allclose(result.seed_maps[0, 1:], np.tanh(z[0, 1:]))
    np.testing.assert_allclose(result.node_correlation[0], np.tanh(z[:6, :6]) + np.eye(6), 1e-6)
    expected = np.tanh([z[:3, :3].sum() / 6, z[:3, 3:6].mean()])
    np.testing.assert_allclose(result.network_correlation[0], expected)

    kept = result.row[result.seed == 0]
    assert np.diff(kept).min() >= 10
    for row in range(1951):
        r = np.corrcoef(power[row : row + 50].T)[0]
        if r[1:3].min() > 0.6 and abs(r[9]) < 0.5:
            assert np.abs(kept - row).min() < 10
        else:
            assert row not in kept


def test_no_window_spans_a_gap(power):
    ticks = np.arange(2000) + 7 * (np.arange(2000) >= 300)
    result = analyze_windows(power, ticks, NETWORKS, RULE)
    assert len(result.row) and not np.any((result.row > 250) & (result.row < 300))


TABLE = """Network;Node;Role;x_mm;y_mm;z_mm;Parcel
Motor;left;;-40,5;0;0;
;out;External;0;60;0;
motor;right;;;;;R_precentral
"""
POSITIONS = np.array([[-40, 0, 0], [0, 60, 0], [30, 0, 0], [40, 0, 0], [55, 0, 0]]) / 1000
PARCELS = ["precentral-lh", "frontal-lh", "precentral-rh"]


def located(folder, text, by_parcel=False):
    path = Path(folder, "nodes.csv")
    path.write_text(text)
    nodes = read_nodes(path)
    parcel_of = np.array([0, 1, 2, 2, 2])
    return nodes, locate_nodes(path, nodes, POSITIONS, parcel_of, PARCELS, by_parcel)


def test_node_table(tmp_path):
    nodes, sources = located(tmp_path, TABLE)
    assert [(node.network, node.name, node.role) for node in nodes] == [
        ("Motor", "left", "seed"),
        ("Motor", "right", "node"),
        ("Motor", "out", "external"),
    ]
    assert sources == [0, 3, 1]
    assert located(tmp_path, TABLE, by_parcel=True)[1] == [0, 2, 1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("_mm", "", "metres"),
        ("External", "extrenal", "Did you mean 'external'"),
        (";out;External", "Motor;out;", "0 external"),
        ("right", "Left", "listed twice"),
        ("R_precentral", "precentrl-rh", "Did you mean 'precentral-rh'"),
        ("R_precentral", "", "either a position or a parcel"),
        ("R_precentral", "precentral-lh", "same source"),
        ("0;60;0", "0;60;50", "50 mm from the nearest source"),
        ("0;60;0", "0;;0", "missing"),
    ],
)
def test_bad_node_tables_are_refused(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        located(tmp_path, TABLE.replace(old, new))
