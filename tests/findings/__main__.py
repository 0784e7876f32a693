"""python -m tests.findings [meg] [eeg] [clean] [skull]: validation.md on what findings mean."""

import sys
import tempfile
from pathlib import Path

import mne
import numpy as np

from tests.findings import amplitudes, clean_studies, skull

N_GROUPS, N_STUDIES = 20, 15


def amplitude_table(folder, is_eeg):
    print(
        "| Truth | Groups with the link | Its bundles | Under 0.3 | Over 0.7 | Median "
        "| Other bundles | Over 0.7 |"
    )
    for name, kind in amplitudes.KINDS.items():
        found = [amplitudes.shares_in_group(folder, seed, kind, is_eeg) for seed in range(N_GROUPS)]
        link, other = map(np.concatenate, zip(*found, strict=True))
        cells = [name, sum(bool(each[0]) for each in found), len(link), np.sum(link < 0.3)]
        cells += [np.sum(link > 0.7), f"{np.median(link):.2f}", len(other), np.sum(other > 0.7)]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def clean_table(folder):
    clean_studies.POOL.write(folder)
    print(f"| Design | Of {N_STUDIES} studies, those with a caution |")
    for number, design in enumerate(clean_studies.DESIGNS):
        seeds = range(number * N_STUDIES, (number + 1) * N_STUDIES)
        found = [clean_studies.cautions_of_study(folder, seed, design) for seed in seeds]
        print(f"| {design} | {sum(map(bool, found))} |", *filter(None, found), sep="\n", flush=True)


def skull_table(folder):
    for factor in (1, 1.7):
        ratios = skull.power_ratios(folder / str(factor), factor * skull.ASSUMED)
        print(f"A skull of {factor} times the assumed conductivity: {ratios}", flush=True)


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    tables = {
        "meg": lambda folder: amplitude_table(folder, False),
        "eeg": lambda folder: amplitude_table(folder, True),
        "clean": clean_table,
        "skull": skull_table,
    }
    for wanted in sys.argv[1:] or tables:
        with tempfile.TemporaryDirectory() as scratch:
            tables[wanted](Path(scratch))
