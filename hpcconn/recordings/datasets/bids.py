"""Finding the runs of a BIDS dataset, with the sidecars that each inherits.

A task is keyed on every file that it reads, so those are found here by name, before anything is
opened. docs/inputs.md says why mne-bids does not do it, and tests compare the two.
"""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path

from hpcconn.anatomy.heads.digitisation import Digitisation, adds_points, merged_json
from hpcconn.anatomy.heads.landmarks import Landmarks, choose_landmarks
from hpcconn.config.files import (
    bids_recordings,
    bids_roots,
    entities,
    has_entities,
    in_natural_order,
    or_first_part,
)
from hpcconn.errors import InputError, suggest
from hpcconn.recordings.events.originals import find_original
from hpcconn.recordings.raw import EMPTY_ROOM, Run, open_raw, run_at
from hpcconn.userfiles.textfiles import JsonObject, read_json, read_table, subject_key

_SUBJECT = re.compile(r"sub-[^_.]+")  # the name of a subject's folder
_SETTING_OF = {"task": "task", "ses": "session", "acq": "acquisition", "proc": "processing"}


@dataclass(frozen=True)
class Dataset:
    """A BIDS dataset, and the entities that select its recordings."""

    root: Path
    task: str | None = None
    session: str | None = None
    acquisition: str | None = None
    processing: str | None = None
    datatype: str = "meg"
    _listed: dict[Path, list[str]] = field(default_factory=dict, compare=False, repr=False)

    def folder_of(self, subject: str) -> str:
        """The dataset's name, as in "sub-01", of a subject however it is spelt."""
        exact = f"sub-{subject.removeprefix('sub-')}"
        if self._all_files(exact):  # without listing every subject's folder
            return exact
        names = sorted({path.name for root in self._roots() for path in root.glob("sub-*/")})
        for name in names:
            if subject_key(name) == subject_key(subject) and self._all_files(name):
                return name
        raise InputError(
            f"study.subjects: {self.root} has no {self.datatype.upper()} of {subject!r}. "
            f"{suggest(subject, names)}"
        )

    def recordings(self, subject: str) -> list[Run]:
        """The runs of `subject` in order."""
        paths = self._select(self.folder_of(subject))
        by_run: dict[str, Path] = {}
        for path in paths:
            run = entities(path).get("run", "1")
            if run in by_run:
                raise InputError(
                    f"{by_run[run]} and {path} are both run {run} of {subject}. Set "
                    "input.bids_root to the folder with the one that you want, or move the other."
                )
            by_run[run] = path
        return [self._describe(by_run[run], run) for run in sorted(by_run, key=in_natural_order)]

    def empty_room(self, recording: Run) -> Run | None:
        """The empty room that the sidecar names, or of the same session, or nearest in date."""
        named = self.metadata(recording.path, "meg").get("AssociatedEmptyRoom")
        if named and named != "n/a":
            relative = (named[0] if isinstance(named, list) else named).split(":")[-1].lstrip("/")
            options = [or_first_part(root / relative) for root in self._roots_of(recording.path)]
            return self._describe(next((p for p in options if p.exists()), options[0]), EMPTY_ROOM)
        labels = entities(recording.path)
        wanted = {"task": "noise", "ses": labels.get("ses")}
        if rooms := [p for p in self._all_files(f"sub-{labels['sub']}") if has_entities(p, wanted)]:
            alike = [path for path in rooms if entities(path).get("acq") == labels.get("acq")]
            return self._describe((alike or rooms)[0], EMPTY_ROOM)
        rooms = self._all_files("sub-emptyroom")
        rooms = [path for path in rooms if "proc" not in entities(path)] or rooms
        if len(rooms) > 1:
            day = self._day(recording.path)
            dated = {path: room_day for path in rooms if (room_day := self._room_day(path))}
            if day is None or not dated:
                return None
            rooms = [min(dated, key=lambda path: abs(dated[path] - day))]
        return self._describe(rooms[0], EMPTY_ROOM) if rooms else None

    def landmarks(self, recording: Path, t1: Path) -> Landmarks | None:
        """The T1 landmarks for `recording`, given the FreeSurfer volume `t1`."""
        subject = f"sub-{entities(recording)['sub']}"
        images = {
            image: self.metadata(image, "T1w").get("AnatomicalLandmarkCoordinates") or {}
            for root in self._roots_of(self.root / subject)
            for image in sorted((root / subject).glob("**/anat/sub-*_T1w.nii*"))
        }
        intended = []
        with suppress(InputError):  # which the head's inspection reports
            intended = _file_names(self.metadata(recording, "coordsystem").get("IntendedFor"))
        return choose_landmarks(images, recording, intended, t1)

    def digitisation(self, recording: Path) -> Digitisation | None:
        """The coordsystem.json and head shape of `recording`, if they add to its header."""
        if recording.parent.name == "eeg":
            return None
        sidecars = self._sidecars(recording, "coordsystem.json")
        shapes = [
            each
            for suffix in ("txt", "hsp", "pos")
            for each in self._sidecars(recording, f"headshape.{suffix}")
        ]
        for sidecar in sidecars:
            with suppress(InputError):  # which the head's inspection reports
                for name in _file_names(read_json(sidecar).get("DigitizedHeadPoints")):
                    named = sidecar.with_name(name)
                    if named.is_symlink() or named.is_file():
                        shapes.append(named)
        found = Digitisation(sidecars=tuple(sidecars), head_shape=shapes[-1] if shapes else None)
        return found if adds_points(found) else None

    def electrodes(self, recording: Path) -> tuple[Path, Path | None] | None:
        """Its electrodes.tsv and that table's coordsystem.json: in the head's space, if any is."""
        found = {
            entities(path).get("space", "")
            for folder in self._folders_above(recording)
            for path in self._ending_in(folder, "electrodes.tsv")
        }
        for space in sorted(found, key=lambda name: (name not in ("CapTrak", ""), name)):
            extra = {"space": space} if space else {}
            if tables := self._sidecars(recording, "electrodes.tsv", **extra):
                systems = self._sidecars(recording, "coordsystem.json", **extra)
                return tables[-1], systems[-1] if systems else None
        return None

    def metadata(self, path: Path, suffix: str) -> JsonObject:
        """The JSON sidecars of `path`, merged: the nearest one wins."""
        return merged_json(self._sidecars(path, f"{suffix}.json"))

    def _roots(self) -> list[Path]:
        return bids_roots(self.root, self.processing is not None)

    def _roots_of(self, path: Path) -> list[Path]:
        """The datasets that describe `path`: the original one, then the one that holds it."""
        holder = next(
            each.parent for each in (path, *path.parents) if _SUBJECT.fullmatch(each.name)
        )
        original = [each.parent for each in (holder, holder.parent) if each.name == "derivatives"]
        return [*original[:1], holder]

    def _all_files(self, subject: str) -> list[Path]:
        return bids_recordings(self._roots(), subject, self.datatype)

    def _select(self, subject: str) -> list[Path]:
        paths = self._all_files(subject)
        if self.task is None:
            paths = [path for path in paths if entities(path).get("task") != "noise"] or paths
        if self.processing is None:
            paths = [path for path in paths if "proc" not in entities(path)] or paths
        for entity, setting in _SETTING_OF.items():
            wanted = getattr(self, setting)
            found = sorted({entities(path).get(entity, "") for path in paths})
            if wanted is None and len(found) > 1:
                raise InputError(
                    f"{subject} has recordings of more than one {setting} ({', '.join(found)}) in "
                    f"{self.root}. Choose one with input.{setting}."
                )
            paths = [path for path in paths if has_entities(path, {entity: wanted})]
            if wanted is not None and not paths:
                raise InputError(
                    f"input.{setting}: {subject} has no recording with {entity}-{wanted} in "
                    f"{self.root}. {suggest(wanted, filter(None, found))}"
                )
        return paths

    def _folders_above(self, path: Path) -> list[Path]:
        """The folders from which `path` inherits, from the farthest to the nearest."""
        roots = self._roots_of(path)
        levels = path.parent.relative_to(roots[-1]).parts
        depths = range(len(levels) + 1)
        return [root.joinpath(*levels[:depth]) for root in roots for depth in depths]

    def _sidecars(self, path: Path, ending: str, **extra: str) -> list[Path]:
        """The files that apply to `path` by BIDS inheritance, from the farthest to the nearest."""
        labels = entities(path) | extra
        found = []
        for folder in self._folders_above(path):
            applying = [
                each
                for each in self._ending_in(folder, ending)
                if (each.name == ending or each.name.endswith(f"_{ending}"))
                and not each.name.startswith(".")
                and extra.items() <= entities(each).items()
                and has_entities(path, {k: v for k, v in entities(each).items() if k not in extra})
                and entities(each).keys() <= labels.keys()
            ]
            found += sorted(applying, key=lambda each: len(entities(each)))
        return found

    def _ending_in(self, folder: Path, ending: str) -> list[Path]:
        if folder not in self._listed:
            self._listed[folder] = sorted(os.listdir(folder)) if folder.is_dir() else []
        return [folder / name for name in self._listed[folder] if name.endswith(ending)]

    def _describe(self, path: Path, run: str) -> Run:
        def nearest(ending: str, **extra: str) -> Path | None:
            return next(reversed(self._sidecars(path, ending, **extra)), None)

        mains = self.metadata(path, path.parent.name).get("PowerLineFrequency")
        events = nearest("events.tsv")
        return Run(
            **run_at(path, run).model_dump(exclude_unset=True),
            events=events,
            channels=nearest("channels.tsv"),
            calibration=nearest("meg.dat", acq="calibration"),
            cross_talk=nearest("meg.fif", acq="crosstalk"),
            line_freq=float(mains) if isinstance(mains, int | float) else None,
            original=find_original(path, events, self._roots_of(path)),
        )

    def _day(self, path: Path) -> date | None:
        """scans.tsv comes first: anonymisation shifts its dates, but not those of every vendor."""
        for table in reversed(self._sidecars(path, "scans.tsv")):
            with suppress(ValueError):  # an unreadable table or date
                for row in read_table(table, ["filename"]):
                    if Path(row["filename"]).name == path.name:
                        return date.fromisoformat(row.get("acq_time", "")[:10])
        moment = open_raw(path).info["meas_date"]
        return moment.date() if moment else None

    def _room_day(self, path: Path) -> date | None:
        with suppress(ValueError):  # the session's label is no date
            return datetime.strptime(entities(path).get("ses", ""), "%Y%m%d").date()
        try:
            return self._day(path)
        except InputError:  # not downloaded
            return None


def _file_names(paths: object) -> list[str]:
    """The last parts of a sidecar's path or BIDS URI, or of a list of them."""
    listed = paths if isinstance(paths, list) else [paths]
    return [name for each in listed if isinstance(each, str) and (name := Path(each).name)]
