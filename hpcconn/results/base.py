"""What all results share: the journal, the axes, the sources and the provenance."""

import copy
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from hpcconn import outputs as out
from hpcconn.anatomy.templates.standard_brain import fsaverage_positions, to_mni152
from hpcconn.engine.task import label
from hpcconn.errors import IncompleteResults
from hpcconn.outputs.output import Output
from hpcconn.results.atlas_networks import networks_by_parcel
from hpcconn.results.labelled import PARCEL_PAIR
from hpcconn.results.reader import Reader
from hpcconn.store.arrays import Arrays
from hpcconn.store.journal import Journal
from hpcconn.userfiles.textfiles import JsonObject


class StoredResults:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser().absolute()
        self._reader = Reader(self.path)

    @classmethod
    def _from_journal(cls, journal: Journal) -> Self:
        results = cls.__new__(cls)
        results.path, results._reader = journal.folder.root, Reader(journal.folder.root, journal)
        return results

    def __repr__(self) -> str:
        return (
            f"<Results of {len(self.subjects)} subjects in {self.path}: conditions "
            f"{self.conditions}, bands {self.bands}{'' if self.complete else ', unfinished'}>"
        )

    @property
    def complete(self) -> bool:
        """Whether every task of the study is finished."""
        # An extra starts only once the study is finished, so its kill takes nothing from that.
        return self._reader.journal.outcome == "done" or bool(self._reader.extras)

    @property
    def title(self) -> str:
        """`study.title`, or else the study file's name."""
        return self._reader.study.study.title or self._reader.journal.study["file"]

    @property
    def settings(self) -> JsonObject:
        """The study file's sections, with the defaults filled in."""
        return copy.deepcopy(self._reader.journal.study["settings"])

    @property
    def subjects(self) -> list[str]:
        """In the order of every array's `subject` dimension."""
        return list(self._reader.subjects)

    @property
    def conditions(self) -> list[str]:
        """The names in `study.conditions`, in that order."""
        return list(self._reader.conditions)

    @property
    def bands(self) -> list[str]:
        """All that have power maps. `connectivity.bands` may choose fewer for connectivity."""
        return list(self._reader.bands)

    @property
    def windows(self) -> list[str]:
        """The named time windows; empty in a study with a single one."""
        return [window for window in self._reader.windows if window]

    @property
    def metrics(self) -> list[str]:
        """The all-to-all metrics."""
        return list(self._reader.metrics)

    @property
    def contrasts(self) -> list[str]:
        """The names in `statistics.contrasts`."""
        return list(self._reader.contrasts)

    @property
    def window_spans(self) -> dict[str, tuple[float, float]]:
        """The (start, end) of each of `windows`, in s."""
        return {name: span for name, span in self._reader.study.windows.items() if name and span}

    @property
    def is_volume(self) -> bool:
        """Whether the sources fill the template's volume, rather than lie on its cortex."""
        return bool(self._reader.study.anatomy.volume_spacing)

    @cached_property
    def sources(self) -> xr.Dataset:
        """Every source of the template's grid.

        position (template MRI, m), mni (MNI152, mm), hemi ("lh" or "rh"), vertex, kept (whether
        it is used in pairs) and parcel (a name, or "").
        """
        template, atlas = self._read(out.TEMPLATE), self._read(out.ATLAS)
        index = np.arange(len(template["hemi"]))
        mni = to_mni152(fsaverage_positions(template, self._reader.study.anatomy.template))
        return xr.Dataset(
            {
                "position": (("source", "xyz"), template["position"].copy(), {"units": "m"}),
                "hemi": ("source", np.array(["lh", "rh"])[template["hemi"]]),
                "vertex": ("source", template["vertex"].copy()),
                "kept": ("source", np.isin(index, self._read(out.GRID)["kept"])),
                "parcel": ("source", np.array([*atlas["names"], ""])[atlas["parcel"]]),
                "mni": (("source", "xyz"), mni, {"units": "mm"}),
            },
            {"source": index, "xyz": ["x", "y", "z"]},
        )

    def atlas_networks(self) -> pd.Series:
        """Each parcel's network, as its name in the atlas has it, or "". In the atlas's order.

        These are not the networks that `[networks]` finds in the data.
        """
        return networks_by_parcel(self)

    def trial_counts(self) -> pd.DataFrame:
        """A row for each subject and condition: its `trials`, and those `used` for connectivity."""
        rows = []
        for subject in self.subjects if self.bands else ():
            read = partial(self._reader.by_condition, out.SPECTRA)
            labels = subject, self.bands[0], self._reader.windows[0]
            every, drawn = read("n_trials", *labels), read("equalized_trials", *labels)
            counts = zip(self.conditions, every, drawn, strict=True)
            rows += [(subject, condition, count, len(used)) for condition, count, used in counts]
        return pd.DataFrame(rows, columns=["subject", "condition", "trials", "used"])

    def provenance(self) -> dict[str, Any]:
        """How the results came about.

        settings: with their defaults and seeds. runs: when, where and with which versions.
        inputs: each input file's XXH3-128 hash. ranks: the rank of each recording.
        trials: `trial_counts()`. tasks: a DataFrame of each task's run (from 1), seconds, peak
        memory, file and notes.
        """
        journal, rows = self._reader.journal, []
        for task in journal.current.values():
            made = task.run, task.seconds, task.peak_bytes, task.path, task.notes
            rows.append((task.name[0], label(task.name), task.subject, *made))
        columns = ["stage", "task", "subject", "run", "seconds", "peak_bytes", "file", "notes"]
        done = [
            name for name in self._reader.recordings if out.SENSORS.name(name) in journal.current
        ]
        try:
            trials = self.trial_counts()
        except IncompleteResults:
            trials = None
        return {
            "settings": self.settings,
            "runs": copy.deepcopy(journal.runs),
            "inputs": {path: digest for path, (_, digest) in journal.inputs.items()},
            "ranks": {subject: self._read(out.SENSORS, subject)["rank"] for subject in done},
            "trials": trials,
            "tasks": pd.DataFrame(rows, columns=columns),
        }

    def _read(self, output: Output, *labels: str | int) -> Arrays:
        return self._reader.read(output, *labels)

    def _choose(self, kind: str, name: str | None, choices: Sequence[str] | None = None) -> str:
        return self._reader.choose(kind, name, choices)

    def _matrix_axes(self) -> dict[str, list[str]]:
        axes = {"subject": self.subjects, "condition": self.conditions}
        return axes | {"band": self._reader.connectivity_bands, "window": self._reader.windows}

    def _by_parcels(self, output: Output, metric: str) -> xr.DataArray:
        """(subject, condition, band, [window,] parcel_a, parcel_b) of an output's subject_means."""
        axes = self._matrix_axes() | dict.fromkeys(PARCEL_PAIR, self._read(out.ATLAS)["names"])
        columns = [*map(list(self._reader.study.conditions).index, self.conditions)]
        means = [
            [
                self._read(output, metric, b, w).columns("subject_means", columns)
                for w in axes["window"]
            ]
            for b in axes["band"]
        ]
        return self._labelled(np.moveaxis(np.array(means), (0, 1), (2, 3)), axes, metric)

    def _labelled(
        self, values: ArrayLike, coordinates: Mapping[str, Collection[object] | None], name: str
    ) -> xr.DataArray:
        """The `window` dimension is dropped where the study has a single, unnamed one."""
        known = {axis: labels for axis, labels in coordinates.items() if labels is not None}
        array = xr.DataArray(values, known, list(coordinates), name)
        return (
            array if self.windows or "window" not in known else array.squeeze("window", drop=True)
        )
