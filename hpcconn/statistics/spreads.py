"""Whether groups differ in size and in spread, which together defeat the pooled test."""

import numpy as np

_SIZES_DIFFER, _SPREADS_DIFFER = 1.2, 1.1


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
    if 1 / _SPREADS_DIFFER < ratio < _SPREADS_DIFFER:
        return ""
    outcome = "gives too many false alarms" if ratio > 1 else "can miss effects"
    small, large = (
        " and ".join(map(str, sorted(sizes[chosen]))) for chosen in (is_small, ~is_small)
    )
    return (
        f"the standard deviation among {small} subjects is {ratio:.2f} times that among {large}, "
        f'so the pooled test of these groups {outcome}. Set variance = "unequal"'
    )
