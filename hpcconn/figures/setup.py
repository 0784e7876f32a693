"""Where the sources lie, and what the run cost."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hpcconn import outputs as out
from hpcconn.figures.canvas import COLOURS, new_figure, public
from hpcconn.figures.cortex import PROJECTIONS
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults


@public
def source_grid(results: SharedResults, subject: str | None = None) -> Figure:
    """One subject's sources among the sensors, in head coordinates; by default the reference's."""
    subject = subject or reader(results).study.reference_subject
    subject = reader(results).recording(subject)
    forward = reader(results).read(out.FORWARD, subject)
    kept = np.isin(forward["sources"], reader(results).read(out.GRID)["kept"])
    size = float(np.clip(150 / len(kept) ** 0.5, 1, 5))
    layers = {
        f"Left out ({(~kept).sum():,})": (forward["position"][~kept], "0.7", ".", size),
        f"Sources in pairs ({kept.sum():,})": (forward["position"][kept], COLOURS[0], ".", size),
        "Sensors": (reader(results).read(out.SENSORS, subject)["position"], COLOURS[1], "s", 3),
    }
    figure = new_figure(3.7, "The source grid and the sensors", subject)
    for axes, (title, directions) in zip(figure.subplots(1, 3), PROJECTIONS.items(), strict=True):
        across, up = np.abs(directions).argmax(axis=1)
        for label, (points, colour, marker, width) in layers.items():
            x, y = 100 * points[:, [across, up]].T
            axes.plot(
                x,
                y,
                marker,
                color=colour,
                ms=1.5 * width,
                mew=0,
                alpha=0.75,
                label=label,
                rasterized=True,
            )
        names = ("x, to the right", "y, to the front", "z, upwards")
        axes.set(aspect="equal", xlabel=f"{names[across]} (cm)", ylabel=f"{names[up]} (cm)")
        axes.xaxis.set_inverted(min(directions[0]) < 0)
        axes.set_title(title, fontsize=10)
    legend = figure.legend(
        handles=list(axes.lines), loc="outside lower center", ncols=3, frameon=False
    )
    for key in legend.get_lines():
        key.set_markersize(9)
    return figure


def stage_table(results: SharedResults) -> pd.DataFrame:
    """By stage: tasks, their seconds in all and at most, and the peak memory in bytes."""
    columns = ["stage", "tasks", "seconds", "longest", "peak"]
    return pd.DataFrame(reader(results).stage_costs(), columns=columns).set_index("stage")


@public
def time_and_memory(results: SharedResults) -> Figure:
    """Each stage's time, added over its tasks, and the most memory that a worker held in it."""
    stages = stage_table(results).sort_values("seconds")
    figure = new_figure(1.1 + 0.19 * len(stages), "Time and memory by stage")
    time, memory = figure.subplots(1, 2)
    places = np.arange(len(stages))
    time.barh(places, stages["seconds"], color=COLOURS[1])
    time.set_yticks(
        places, [f"{stage} ({n:,})" for stage, n in stages["tasks"].items()], fontsize=9
    )
    time.set(xlabel="Time, added over tasks (s)", ylabel="Stage (tasks)")
    memory.barh(places, stages["peak"] / 1e6, color=COLOURS[2])
    memory.set(xlabel="Peak memory of a worker (MB)", yticks=[])
    for axes in (time, memory):
        axes.set_ylim(-0.7, len(stages) - 0.3)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
