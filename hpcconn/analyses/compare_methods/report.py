"""The tables and the page of `hpcconn compare-methods`."""

import base64
from collections.abc import Sequence
from functools import partial
from io import BytesIO
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from hpcconn.analyses.compare_methods.experiment import COLUMNS, MEASURES, SCORES, methods_scored
from hpcconn.report.rendering import plain_matplotlib, template
from hpcconn.store.arrays import Arrays
from hpcconn.store.published import Published
from hpcconn.userfiles.textfiles import JsonObject, write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FILES = ("auc.tsv", "joint.tsv", "sweep.tsv", "beamformer_sweep.tsv", "tests.tsv", "report.html")
_NAMES = {"mne": "minimum norm", "lcmv": "LCMV", "dics": "DICS"}
_KINDS = ["points", "coherent patches", "partly coherent patches"]


def withdraw(root: Path) -> None:
    """Tables from another protocol must not outlive it."""
    published = Published(root)
    published.require_free(_FILES)
    published.clear()


def _scores(parts: Sequence[Arrays], settings: JsonObject) -> pd.DataFrame:
    """A row for each simulation, method, regularisation and measure."""
    simulations = pd.DataFrame(np.vstack([part["simulations"] for part in parts]), columns=COLUMNS)
    simulations = simulations.astype({"pair": int}).rename_axis("simulation").reset_index()
    kind = (simulations["area"] > 0).astype(int) + (simulations["patch_coherence"] < 1)
    simulations["sources"] = pd.Categorical.from_codes(kind, _KINDS)
    areas = np.vstack([part["areas"] for part in parts])
    return pd.concat(
        [
            simulations.assign(
                method=method,
                reg=reg,
                measure=measure,
                **dict(zip(SCORES, areas[:, i, j].T, strict=True)),
            )
            for i, (method, reg) in enumerate(methods_scored(settings))
            for j, measure in enumerate(MEASURES)
        ],
        ignore_index=True,
    )


def _paired_tests(scores: pd.DataFrame) -> pd.DataFrame:
    """Over pairs of places, since the simulations at one pair are not independent."""
    rows = []
    for (sources, measure), group in scores.groupby(["sources", "measure"], observed=True):
        means = group.pivot_table("auc", "pair", "method")
        for first, second in combinations(("mne", "lcmv", "dics", "joint"), 2):
            difference = means[first] - means[second]
            varies = len(difference) > 1 and difference.std() > 0
            t, p = stats.ttest_1samp(difference, 0) if varies else (np.nan, np.nan)
            rows.append((sources, measure, first, second, len(means), difference.mean(), t, p))
    columns = ["sources", "measure", "first", "second", "pairs", "difference", "t", "p_uncorrected"]
    return pd.DataFrame(rows, columns=columns)


def _recommended(scores: pd.DataFrame) -> dict[str, str]:
    """For all simulations and for each kind, the study-file lines with the largest mean area."""
    lines = {}
    single = scores[scores["method"] != "joint"]
    for name, group in [("all simulations", single), *single.groupby("sources", observed=True)]:
        means = group.groupby(["measure", "method", "reg"])["auc"].mean()
        text = []
        for measure, section in (("coherence", "connectivity"), ("power", "power")):
            method, reg = means[measure].idxmax()
            text += [f"[{section}]  # mean ROC area {means[measure].max():.3f}"]
            text += [f'inverse = "{method}"', f"reg = {reg:g}", 'orientation = "normal"']
            if section == "power" and method != "mne":
                text.append('normalization = "unit-noise-gain"')
        lines[str(name)] = "\n".join(text)
    return lines


def _png(figure: "Figure") -> str:
    figure.savefig(png := BytesIO(), format="png", dpi=150)
    return base64.b64encode(png.getvalue()).decode()


def _draw_sweep(axes: "Axes", scores: pd.DataFrame) -> None:
    """The areas of one method and measure against `reg`."""
    from hpcconn.figures.canvas import COLOURS

    curves = scores.pivot_table("auc", "reg", "snr").rename(columns="{:g} dB".format)
    curves["all"] = scores.groupby("reg")["auc"].mean()
    is_minimum_norm = scores["method"].iloc[0] == "mne"
    # A beamformer's reg may be 0, which a logarithmic axis lacks.
    at = curves.index if is_minimum_norm else [f"{reg:g}" for reg in curves.index]
    for index, (name, curve) in enumerate(curves.items()):
        colour = "black" if name == "all" else COLOURS[index % len(COLOURS)]
        axes.plot(at, curve.to_numpy(), "o-", c=colour, label=name, markevery=[curve.argmax()])
    if is_minimum_norm:
        axes.set_xscale("log")
        if len(corners := scores["l_curve_reg"].dropna()):
            label = f"L-curve (median of the {len(corners) / len(scores):.0%} with a corner)"
            axes.axvline(corners.median(), c="0.4", ls=":", label=label)


def _pictures(chosen: pd.DataFrame, swept: pd.DataFrame) -> list[str]:
    from hpcconn.figures.canvas import COLOURS, new_figure

    coherent = chosen[chosen["patch_coherence"] == 1]
    factors = {
        "area": "Area (cm²)",
        "snr": "Signal to noise (dB)",
        "coherence": "Planted coherence",
    }
    by_factor = new_figure(5.2, "Mean ROC area, with its standard error over pairs of places")
    grid = by_factor.subplots(2, 3, sharey="row")
    for row, measure in zip(grid, MEASURES, strict=True):
        for axes, (factor, label) in zip(row, factors.items(), strict=True):
            for colour, method in zip(COLOURS, ("mne", "lcmv", "dics", "joint"), strict=False):
                scores = coherent[(coherent["measure"] == measure) & (coherent["method"] == method)]
                means = scores.pivot_table("auc", "pair", factor)
                axes.errorbar(
                    means.columns, means.mean(), means.sem(), fmt="o-", c=colour, label=method
                )
            axes.set(xlabel=label, xticks=means.columns)
        row[0].set_ylabel(f"ROC area, {measure}")
    by_factor.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)

    sweep = new_figure(7.6, "Each method's regularisation. Dots mark the best.")
    panels = sweep.subplots(len(_NAMES), 2, sharey="col")
    for (method, title), row in zip(_NAMES.items(), panels, strict=True):
        for axes, measure in zip(row, MEASURES, strict=True):
            _draw_sweep(axes, swept[(swept["method"] == method) & (swept["measure"] == measure)])
            axes.set(xlabel=f"reg of {title}", ylabel=f"ROC area, {measure}")
    sweep.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return [_png(by_factor), _png(sweep)]


def _is_an_end(reg: float, sweep: Sequence[float]) -> bool:
    """Whether a better `reg` may lie beyond the sweep. None lies below 0."""
    return len(sweep) > 1 and reg > 0 and reg in (min(sweep), max(sweep))


def write(root: Path, parts: Sequence[Arrays], settings: JsonObject) -> str:
    """Write the tables and the page, and return the settings recommended over all simulations."""
    scores = _scores(parts, settings)
    swept = scores[scores["method"] != "joint"]
    best = swept.pivot_table("auc", "reg", ["method", "measure"]).idxmax()
    keys = pd.MultiIndex.from_arrays([scores["method"].replace("joint", "mne"), scores["measure"]])
    chosen = scores[scores["reg"] == best.reindex(keys).to_numpy()]
    chosen = chosen.sort_values("simulation", kind="stable")
    by = ["method", "measure", "sources", "snr", "reg"]
    sweeps = swept.groupby(by, observed=True)[list(SCORES)].mean().reset_index()
    tables = {
        "auc.tsv": chosen[chosen["method"] != "joint"],
        "joint.tsv": chosen[chosen["method"] == "joint"],
        "sweep.tsv": sweeps[sweeps["method"] == "mne"].drop(columns="method"),
        "beamformer_sweep.tsv": sweeps[sweeps["method"] != "mne"],
        "tests.tsv": _paired_tests(chosen),
    }
    published, recommended = Published(root), _recommended(scores)
    for name, table in tables.items():
        published.write(name, partial(write_table, frame=table))
    means = chosen.groupby(["measure", "sources", "method"], observed=True)[list(SCORES)].mean()
    with plain_matplotlib():
        pictures = _pictures(chosen, swept)
    as_html = partial(
        pd.DataFrame.to_html, index=False, border=0, float_format="{:.3g}".format, na_rep=""
    )
    page = template("comparison.html.jinja").render(
        settings=settings,
        n_simulations=scores["simulation"].nunique(),
        recommended=recommended,
        names=_NAMES,
        best=best.to_dict(),
        at_an_end=[key for key, reg in best.items() if _is_an_end(reg, settings[f"{key[0]}_reg"])],
        means=as_html(means.reset_index()),
        tests=as_html(tables["tests.tsv"]),
        pictures=pictures,
    )
    published.write("report.html", lambda path: path.write_text(page, "utf-8"))
    return recommended["all simulations"]
