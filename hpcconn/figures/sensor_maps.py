"""Field patterns on a flat view of the sensors."""

import numpy as np


def flat_maps(
    positions: np.ndarray, patterns: np.ndarray, types: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sites (site, 2) seen from above with the nose up, and their values (site, pattern).

    `patterns` is (sensor, pattern). One kind of sensor is shown. Planar gradiometers give the
    size of each pair's gradient.
    """
    kind = next(kind for kind in ("mag", "eeg", "grad") if kind in types)
    shown = types == kind
    places, site = np.unique(positions[shown].round(4), axis=0, return_inverse=True)
    at_site = np.equal.outer(np.arange(len(places)), site)
    values = (
        np.sqrt(at_site @ patterns[shown] ** 2) if kind == "grad" else at_site @ patterns[shown]
    )
    x, y, z = (places - [*places[:, :2].mean(axis=0), places[:, 2].min() + 0.04]).T
    radius, angle = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    return np.c_[radius * np.cos(angle), radius * np.sin(angle)], values
