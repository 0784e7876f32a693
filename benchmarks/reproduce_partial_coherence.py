"""Repeat the simulations of Wodeyar and Srinivasan (2022), and print the results as Markdown.

    python benchmarks/reproduce_partial_coherence.py structural-connectome-114.csv

The file is their binary connectome of 114 regions and 720 edges.
"""

import argparse
from pathlib import Path

import mne
import numpy as np
from nilearn.datasets import load_fsaverage
from sklearn.cluster import KMeans

from hpcconn.analyses.networks.correlation_windows import fisher_z
from hpcconn.analyses.partial_coherence.connectome import read_connectome
from hpcconn.analyses.partial_coherence.estimates import (
    partial_coherence,
    ridge_partial_coherence,
    sample_csd,
    shuffled,
    split_csds,
    squared_normalized,
)
from tests.simulated.graphical import draw_samples, random_precision

SNR_DB = 25


def five_node_precision():
    """The network of the authors' script. It has four edges, although their text says five."""
    upper = np.zeros((5, 5), complex)
    upper[0, 1] = -0.9 * (np.exp(1j * np.pi / 4) + np.exp(1j * np.pi / 8)) / 2
    upper[0, 2] = -0.5 * np.exp(1j * np.pi / 8)
    upper[0, 3] = 0.55 * (np.exp(1j * np.pi / 6) + np.exp(1j * np.pi / 8)) / 2
    upper[1, 4] = -0.64 * np.cos(np.pi / 8)
    return upper + upper.conj().T + np.diag([6, 1.01, 0.6, 1, 1.5])


def score(values, truth):
    """True edges, false edges, and the correlation of Fisher's z of the true edges' weights."""
    pairs = np.triu_indices(len(truth), 1)
    real, found = truth[pairs] != 0, values[pairs] > 0
    weights = [fisher_z(np.sqrt(each[pairs][real])) for each in (values, squared_normalized(truth))]
    correlation = np.corrcoef(*weights)[0, 1] if weights[0].std() else 0.0
    return (found & real).sum(), (found & ~real).sum(), correlation


def lasso(samples, structure, truth):
    result = partial_coherence(samples, structure)
    return *score(result.values, truth), result.penalty_on, result.penalty_off, result.gain


def bootstrapped_coherences(samples, rng, resamples=100):
    """Squared coherence and imaginary coherence; zero where the 95% interval reaches zero."""

    def both(rows):
        csd = sample_csd(rows)
        coherency = csd / np.sqrt(np.outer(csd.diagonal().real, csd.diagonal().real))
        return np.abs([coherency, coherency.imag])

    draws = np.array([both(rng.choice(samples, len(samples))) for _ in range(resamples)])
    mean = draws.mean(axis=0)
    return mean**2 * (fisher_z(mean) > 1.96 * fisher_z(draws).std(axis=0))


def thresholded_ridge(samples):
    """L2 partial coherence without its weakest pairs, whose share is cross-validated."""
    ridge = ridge_partial_coherence(samples)
    percentiles = [1, *range(5, 100, 5)]

    def pruned(precision, percentile):
        sizes = np.abs(precision)
        least = np.percentile(sizes[np.triu_indices(len(sizes), 1)], percentile)
        return precision * ((sizes > least) | np.eye(len(sizes), dtype=bool))

    deviance = np.zeros(len(percentiles))
    for part, rest in split_csds(samples, 4):
        loading = ridge.ridge * part.diagonal().real.mean() * np.eye(len(part))
        precision = np.linalg.inv(part + loading)
        for index, percentile in enumerate(percentiles):
            sparse = pruned((precision + precision.conj().T) / 2, percentile)
            values = np.linalg.eigvalsh(sparse)
            log_det = np.log(values).sum() if values[0] > 0 else -np.inf
            deviance[index] += np.vdot(rest, sparse).real - log_det
    return squared_normalized(pruned(ridge.precision, percentiles[deviance.argmin()]))


def gradiometer_leadfield(n_regions):
    """(204, region, 3): Neuromag sensors, a spherical head, and evenly spread cortical regions."""
    surface = load_fsaverage("fsaverage5")["white_matter"].parts
    centres = [
        KMeans(n_regions // 2, n_init=1, random_state=0).fit(side.coordinates).cluster_centers_
        for side in surface.values()
    ]
    to_head = mne.transforms.invert_transform(
        mne.read_trans(Path(mne.__file__).parent / "data/fsaverage/fsaverage-trans.fif")
    )
    positions = mne.transforms.apply_trans(to_head, np.concatenate(centres).astype(float) / 1000)
    info = mne.channels.read_meg_canonical_info("neuromag")
    info = mne.pick_info(info, mne.pick_types(info, meg="grad"))
    origin = positions.mean(axis=0)
    info["dev_head_t"] = mne.Transform("meg", "head", np.eye(4))
    info["dev_head_t"]["trans"][:3, 3] = origin - [0, 0, 0.01]
    normals = np.tile([0.0, 0.0, 1.0], (len(positions), 1))
    sources = mne.setup_volume_source_space(pos={"rr": positions, "nn": normals})
    sphere = mne.make_sphere_model(origin - [0, 0, 0.015], head_radius=None)
    forward = mne.make_forward_solution(info, None, sources, sphere, eeg=False)
    return forward["sol"]["data"].reshape(len(info["chs"]), n_regions, 3).astype(float)


def leakage(leadfield, rng):
    """Inverse times forward for random orientations, with the authors' weighted minimum norm."""
    fields = np.einsum("cso,so->cs", leadfield, rng.normal(size=leadfield.shape[1:]))
    # The regions' true positions are not in the connectome's file.
    fields = rng.permutation(fields, axis=1)
    left, values, right = np.linalg.svd(fields / np.linalg.norm(fields, axis=0), False)
    inverse = right.T * (values / (values**2 + np.percentile(values, 1) ** 2)) @ left.T
    return inverse @ fields


def print_row(name, runs):
    runs = np.array(runs, float)
    cells = [name, str(len(runs))]
    for column, digits in zip(runs.T[:3], (0, 0, 2), strict=True):
        low, middle, high = (f"{x:.{digits}f}" for x in np.percentile(column, [0, 50, 100]))
        cells.append(f"{middle} ({low} to {high})")
    cells.append(f"{np.mean(runs[:, 1] == 0):.0%}")
    if runs.shape[1] > 3:
        on, off, gain = runs.T[3:]
        cells += [f"{np.median(on):g}, {np.median(off):g}", f"{np.mean(on < off):.0%}"]
        cells.append(f"{np.median(gain):.3f}")
    print("|", " | ".join(cells + [""] * (9 - len(cells))), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("connectome", type=Path)
    parser.add_argument("--runs", type=int, default=20, help="at 114 nodes (the paper has 200)")
    options = parser.parse_args()
    edges = read_connectome(options.connectome).weights > 0
    mne.set_log_level("ERROR")
    print(
        "| Simulation | Runs | True edges | False edges | Weight correlation | No false edge "
        "| Penalty on, off | On below off | Deviance gain |\n" + "| --- " * 9 + "|"
    )
    truth = five_node_precision()
    for n in (24, 240):
        rng = np.random.default_rng(n)
        runs = [lasso(draw_samples(truth, n, rng), truth != 0, truth) for _ in range(200)]
        print_row(f"5 nodes, {n} samples", runs)

    leadfield = gradiometer_leadfield(len(edges))
    for n in (480, 2400):
        rng = np.random.default_rng(n)
        table = {}
        for _ in range(options.runs):
            truth = random_precision(edges, rng)
            samples = draw_samples(truth, n, rng, SNR_DB)
            seen = samples @ leakage(leadfield, rng).T
            coherence, imaginary = bootstrapped_coherences(seen, rng)
            for name, row in {
                "Connectome": lasso(samples, edges, truth),
                "Shuffled connectome": lasso(samples, shuffled(edges, rng), truth),
                "MEG, connectome": lasso(seen, edges, truth),
                "MEG, coherence": score(coherence, truth),
                "MEG, imaginary coherence": score(imaginary, truth),
                "MEG, L2": score(thresholded_ridge(seen), truth),
            }.items():
                table.setdefault(name, []).append(row)
        for name, runs in table.items():
            print_row(f"{name}, {n:,} samples", runs)


if __name__ == "__main__":
    main()
