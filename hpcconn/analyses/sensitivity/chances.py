"""From single links to the chance of detection, and to its map."""

import numpy as np
from scipy.special import expit

from hpcconn.store.arrays import Arrays, Items

_PARTNERS = 25  # quantiles of the visibility, which stand for a link's other end
_PENALTY = 0.01  # keeps the slope finite where found and missed links do not overlap


def _map(
    found: np.ndarray, ends: np.ndarray, strengths: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """(strength, kept), from whether each link was `found` (link, strength).

    The coherence that shows is about the true one times the `share` (kept,) at each end. The
    chance is taken as a logistic function of its logarithm.
    """
    from sklearn.linear_model import LogisticRegression  # slow to import

    if found.all() or not found.any():
        return np.full((len(strengths), len(share)), float(found.any()))
    logs = np.log(share)
    shown = logs[ends].sum(axis=1)[:, None] + np.log(strengths)
    fit = LogisticRegression(C=1 / _PENALTY, tol=1e-8, max_iter=1000)
    fit.fit(shown.reshape(-1, 1), found.ravel())
    partners = np.quantile(logs, (np.arange(_PARTNERS) + 0.5) / _PARTNERS)
    every = np.log(strengths)[:, None, None] + logs[:, None] + partners
    return expit(fit.intercept_[0] + fit.coef_[0, 0] * every).mean(axis=2)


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
