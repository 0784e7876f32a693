"""Freeing what no run of the present settings can use, even where not a byte can be written."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from hpcconn.errors import InputError
from hpcconn.store.claim import SILENCE_SECONDS, Claim, holder
from hpcconn.store.figures import old_drawings
from hpcconn.store.folder import OUTPUT, STAGING, ResultsFolder, files_under
from hpcconn.store.journal import Journal
from hpcconn.store.patience import DISK_FULL, if_present, patiently, remove
from hpcconn.store.upkeep import existing_journal


@dataclass
class Survey:
    """
    useless: bytes by file, of obsolete outputs, those that no journal records, unfinished ones,
    and kept figures that the report does not show.
    undecided: the bytes of each output that the latest run did not reach, and may need.
    """

    journal: Journal
    useless: dict[Path, int]
    undecided: list[int]

    def by_stage(self) -> list[tuple[str, int, int]]:
        """(stage, files, bytes) of the useless files."""
        sizes, data = defaultdict(list), self.journal.folder.data
        for path, size in self.useless.items():
            if path.suffix == ".part" or path.parent.name.startswith(STAGING):
                stage = "(unfinished)"
            else:
                stage = path.relative_to(data).parts[0] if data in path.parents else "(figures)"
            sizes[stage].append(size)
        return [(stage, len(each), sum(each)) for stage, each in sorted(sizes.items())]


def survey(folder: ResultsFolder, stages: Iterable[str] = (), extras: Iterable[str] = ()) -> Survey:
    """Changes nothing. Unrecorded files count only in `stages`, and in those of the journal.

    extras: the kinds of `Journal.extras` to give up.
    """
    journal = existing_journal(folder)
    for kind in extras:
        journal.obsolete |= {journal.current[name].path for name in journal.names_of(kind)}
        journal.drop_extra(kind)
    unused = journal.stored.keys() - journal.in_use()
    paths = unused & journal.obsolete
    undecided = [max(0, journal.stored[path].stamp[0]) for path in unused - paths]
    # A damaged journal may yet be restored, with the records that it lacks.
    if not journal.n_torn:
        known = {*stages, *(path.partition("/")[0] for path in journal.stored)}
        paths |= {
            path
            for path in files_under(folder.data, 2)
            if path not in journal.stored and OUTPUT.fullmatch(path) and path.split("/")[0] in known
        }
    files = [*folder.unfinished_files(), *(folder.data / path for path in sorted(paths))]
    files += [each / name for each in folder.staging_folders() for name in files_under(each, 0)]
    files += old_drawings(folder.root)
    return Survey(journal, _sizes(files), undecided)


def _sizes(files: list[Path]) -> dict[Path, int]:
    return {path: status.st_size for path in files if (status := if_present(os.lstat, path))}


def clean(folder: ResultsFolder, stages: Iterable[str] = (), extras: Iterable[str] = ()) -> Survey:
    """Delete the useless files of the `survey`."""
    existing_journal(folder)
    unfinished = _sizes(folder.unfinished_files())  # which the claim removes
    with ExitStack() as stack:

        def claim() -> None:
            folder.create()
            stack.enter_context(Claim(folder))

        # A claim needs a little room. Without any, look for a holder, and make room first.
        claimed = _if_room(claim)
        if not claimed and (who := holder(folder, SILENCE_SECONDS)):
            raise InputError(f"{folder.root} is in use by another run ({who}). Wait for it.")
        found = survey(folder, stages, extras)
        journal = found.journal
        for count, path in enumerate(found.useless):
            remove(path)
            # Each try lists the whole folder, so they grow rarer.
            if not claimed and count & (count + 1) == 0:
                claimed = _if_room(claim)
        _remove_bare_arrays(journal)
        for staging in folder.staging_folders():
            with suppress(OSError):
                staging.rmdir()
        if claimed:
            for name in journal.obsolete - journal.in_use():
                journal.stored.pop(name, None)
            # With torn lines it is left for a run, so that it can still be restored from its copy.
            if journal.runs and not journal.n_torn:
                _if_room(stack.enter_context(closing(journal)).rewrite)
    found.useless |= unfinished
    return found


def _if_room(action: Callable[[], None]) -> bool:
    try:
        action()
    except OSError as error:
        if error.errno not in DISK_FULL:
            raise
        return False
    return True


def _remove_bare_arrays(journal: Journal) -> None:
    """The folders of arrays that have no chunk left."""
    data = journal.folder.data
    wanted = {path.rpartition("/")[0] for path in journal.in_use()}
    for stage in if_present(os.listdir, data) or ():
        if os.path.islink(data / stage):
            continue
        with suppress(PermissionError):
            for name in if_present(os.listdir, data / stage) or ():
                array = f"{stage}/{name}"
                if array in wanted or not OUTPUT.fullmatch(f"{array}/c.0.0"):
                    continue
                if if_present(os.listdir, data / array) in ([], ["zarr.json"]):
                    remove(data / array / "zarr.json")
                    with suppress(OSError):
                        patiently(os.rmdir, data / array)
