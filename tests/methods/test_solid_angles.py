import numpy as np

from hpcconn.anatomy.forward.solid_angles import solid_angles


def test_near_and_far_triangles_equal_the_integral():
    rng = np.random.default_rng(0)
    corners = np.array([[0, 0, 0], [1, 0.1, 0], [0.3, 0.8, 0.2]])
    directions = np.array([0, 0, 1]) + rng.uniform(-0.7, 0.7, (60, 3))
    observers = directions * (np.geomspace(1, 30, 60) * rng.choice([-1, 1], 60))[:, None]

    nodes, weights = np.polynomial.legendre.leggauss(40)
    u, v = (each.ravel() for each in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    basis = np.stack([1 - u, u * (1 - v), u * v])
    offsets = (basis.T @ corners)[:, None] - observers
    flux = offsets @ np.cross(corners[1], corners[2]) / np.linalg.norm(offsets, axis=2) ** 3
    expected = basis * (u * np.outer(weights, weights).ravel() / 4) @ flux

    found = solid_angles(corners, np.array([[0, 1, 2]]), observers)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
