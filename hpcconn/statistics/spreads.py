"""Whether the subjects who weigh most in a test also vary most, which defeats pooling."""

import numpy as np

from hpcconn.statistics.designs import Design

_SIZES_DIFFER = 1.2
# Ratios of standard deviations. A test that is slightly too strict does little harm.
_LOSES_POWER, _RAISES_ALARMS = 0.8, 1.1
_CHANCE = 0.05


def sizes_differ(groups: np.ndarray) -> bool:
    sizes = np.bincount(groups)
    return bool(sizes.min() > 1 and sizes.max() >= _SIZES_DIFFER * sizes.min())


def pooling_caution(values: np.ndarray, groups: np.ndarray) -> str:
    """What to tell of `values` (subject, n) in `groups` (subject,) from 0; "" if nothing."""
    sizes = np.bincount(groups)
    values = np.asarray(values[:, np.isfinite(values).all(axis=0)], np.float64)
    total = values.var(axis=0)
    if not (sizes_differ(groups) and total.any()):
        return ""
    # Over the variance of all subjects, so that columns weigh alike and no group's size biases it.
    relative = values[:, total > 0] / np.sqrt(total[total > 0])
    variances = np.array(
        [relative[groups == g].var(axis=0, ddof=1).mean() for g in range(len(sizes))]
    )
    is_small = sizes < (sizes.min() + sizes.max()) / 2
    ratio = np.sqrt(variances[is_small].mean() / max(variances[~is_small].mean(), 1e-12))
    if _LOSES_POWER < ratio < _RAISES_ALARMS:
        return ""
    outcome = "gives too many false alarms" if ratio > 1 else "can miss effects"
    small, large = (
        " and ".join(map(str, sorted(sizes[chosen]))) for chosen in (is_small, ~is_small)
    )
    return (
        f"the standard deviation among {small} subjects is {ratio:.2f} times that among {large}, "
        f'so the pooled test of these groups {outcome}. Set variance = "unequal"'
    )


def slope_caution(values: np.ndarray, design: Design) -> str:
    """What to tell of a pooled test of a slope in `values` (subject, n); "" if nothing."""
    values = values[:, np.isfinite(values).all(axis=0)]
    tested = design.effect / np.linalg.norm(design.effect)
    model, leverage = np.column_stack([design.nuisance, tested]), tested**2
    # With the slope itself taken out, so that a true effect does not count as variance.
    residuals = Design(tested, model, False, "both", 1, 0).standardize(values)
    if not residuals.any() or np.ptp(leverage) < 1e-9 or len(values) < 4:
        return ""
    freedom = np.maximum(1 - np.sum(model**2, axis=1), 1e-6)
    variances = np.maximum(np.mean(residuals**2, axis=1) / freedom, 1e-12)
    ratio = np.sqrt(leverage @ variances / variances.mean())
    follows = Design.build(len(values), leverage)
    is_systematic = follows.chance(follows.t(np.log(variances)[:, None])).item() <= _CHANCE
    if _LOSES_POWER < ratio < _RAISES_ALARMS or not is_systematic:
        return ""
    outcome = "gives too many false alarms" if ratio > 1 else "can miss effects"
    return (
        f"the standard deviation among the subjects who decide the slope is {ratio:.2f} times "
        f'that among all, so the pooled test {outcome}. Set variance = "unequal"'
    )
