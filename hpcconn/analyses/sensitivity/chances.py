"""From single links to the chance of detection, and to its map."""

import numpy as np
from scipy.special import expit

from hpcconn.store.arrays import Arrays, Items

_PARTNERS = 25  # quantiles of the visibility, which stand for a link's other end
_PENALTY = 0.1  # keeps the slopes finite where found and missed links do not overlap


def _map(
    found: np.ndarray, ends: np.ndarray, strengths: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """(strength, kept), from whether each link was `found` (link, strength).

    The chance is taken as logistic in the logarithms of the strength, and of each `share`
    (2, kept) at both ends.
    """
    from sklearn.linear_model import LogisticRegression  # slow to import

    if found.all() or not found.any():
        return np.full((len(strengths), share.shape[1]), float(found.any()))
    logs, levels = np.log(share), np.log(strengths)
    rows = [[level, *logs[:, link].sum(axis=1)] for link in ends for level in levels]
    fit = LogisticRegression(C=1 / _PENALTY, tol=1e-8, max_iter=1000).fit(rows, found.ravel())
    by_strength, by_place = fit.intercept_[0] + fit.coef_[0, 0] * levels, fit.coef_[0, 1:] @ logs
    partners = np.quantile(by_place, (np.arange(_PARTNERS) + 0.5) / _PARTNERS)
    return expit(by_strength[:, None, None] + by_place[:, None] + partners).mean(axis=2)


def gather_chances(
    added: list[Arrays], visibility: Arrays, strengths: list[float], mapped_size: int | None
) -> Items:
    """`strengths` start with 0, which has no map. `mapped_size` numbers the study's own size."""
    ends, chance, at_link = (
        np.concatenate([each[name] for each in added]) for name in ("ends", "chance", "at_link")
    )
    items = {"chance": chance.mean(axis=0), "at_link": at_link.mean(axis=0)}
    if mapped_size is not None and strengths[1:]:
        found = at_link[:, mapped_size, 1:]
        items["map"] = _map(found, ends, np.array(strengths[1:]), visibility["share"])
    return items | {"density": visibility["density"]}
