"""What `check` asks of the subjects as a whole: is anyone left out, or there twice?"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from hpcconn.config import files
from hpcconn.config.study import Study
from hpcconn.engine.inspection import Facts
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note, suggest
from hpcconn.pipeline.facts import Known, RecordingFacts, as_facts, name_subjects
from hpcconn.pipeline.planner import Planner
from hpcconn.recordings.copies import copies_among, digest_signature
from hpcconn.recordings.datasets.near_misses import (
    NearMiss,
    bids_near_misses,
    near_misses,
    nearest_contents,
)
from hpcconn.recordings.datasets.participants import doubtful_values, read_columns
from hpcconn.recordings.sensors.electrode_names import some_of
from hpcconn.store.files import digest_file
from hpcconn.userfiles.textfiles import read_table, subject_key

_MOST_NAMED = 6
_COPY_SUFFIX = re.compile(r"( ?\(\d+\)|[-_ ]+(copy|backup|bak)[-_ ]?\d*)$", re.IGNORECASE)
_VERSION_SUFFIX = re.compile(r"[-_ ]+(old|new|orig|bad)$", re.IGNORECASE)


def input_patterns(part: Study) -> list[tuple[str, str]]:
    """(key in the study file, pattern)"""
    source = part.input
    given = [("epochs", source.epochs), ("csd", source.csd), *(("raw", p) for p in source.raw)]
    return [(f"input.{key}", pattern) for key, pattern in given if pattern]


def _subjects_with_files(part: Study) -> set[str]:
    """The keys of the subjects who have files, whether or not the study lists them."""
    source, folder = part.input, part.file.parent
    if source.bids_root:
        roots = files.bids_roots(part.path(source.bids_root), source.processing is not None)
        names = set(files.bids_subjects(roots, source.bids_datatype, source.task, source.session))
    else:
        found = [
            match for _, pattern in input_patterns(part) for match in files.matches(folder, pattern)
        ]
        names = files.subjects_among(found)
    return set(map(subject_key, names))


def _near_misses(part: Study) -> list[NearMiss]:
    source, folder = part.input, part.file.parent

    def find() -> list[NearMiss]:
        if source.bids_root:
            return bids_near_misses(
                part.path(source.bids_root), source.bids_datatype, part.subjects
            )
        patterns = [pattern for each in part.whole.parts for _, pattern in input_patterns(each)]
        used = {path for pattern in patterns for path, _ in files.matches(folder, pattern)}
        found = (near_misses(folder, pattern, part.subjects) for _, pattern in input_patterns(part))
        return [miss for misses in found for miss in misses if miss.path not in used]

    return part.remembered("near misses", find)


def _named(misses: Sequence[NearMiss]) -> str:
    more = f"; and {len(misses) - _MOST_NAMED} more" if misses[_MOST_NAMED:] else ""
    return "; ".join(f"{miss.path} {miss.cause}" for miss in misses[:_MOST_NAMED]) + more


def _no_subjects(part: Study) -> str:
    source = part.input
    found = "no subject's file"
    if source.bids_root:
        found = f"no sub-*/{source.bids_datatype} folder with recordings"
    if misses := _near_misses(part):
        seen = f"These nearly fit: {_named(misses)}."
    else:
        pattern = f"{source.bids_root}/*" if source.bids_root else input_patterns(part)[0][1]
        folder, names = nearest_contents(part.file.parent, pattern)
        seen = f"{folder} holds {some_of(names, _MOST_NAMED) or 'nothing'}."
    return (
        f"study.subjects is missing, and [input] leads to {found}. {seen} Check its path, or list "
        'them, as in subjects = ["s01", "s02"].'
    )


def _lacking(part: Study) -> list[str]:
    """The subjects for whom a pattern finds nothing, or the dataset no recording."""
    with_files, folder = _subjects_with_files(part), part.file.parent
    patterns = [pattern for _, pattern in input_patterns(part)]
    return [
        subject
        for subject in part.subjects
        if subject_key(subject) not in with_files
        and not any(files.matches(folder, pattern, subject=subject) for pattern in patterns)
    ]


def _participants(study: Study) -> set[str]:
    """The keys of the subjects in the study's participants table, and in a BIDS dataset's."""
    roots = filter(None, (part.input.bids_root for part in study.parts))
    tables = [study.study.participants, *(f"{root}/participants.tsv" for root in roots)]
    keys = set()
    for table in filter(None, tables):
        with suppress(InputError):  # which a contrast reports, if it needs the table
            rows = read_table(study.path(table), ["participant_id"])
            keys |= {subject_key(row["participant_id"]) for row in rows}
    return keys


def _exclusion_problems(study: Study) -> Iterator[str]:
    """A name must be known from somewhere, since a misspelt one would keep its subject in."""
    known = set(map(subject_key, study.study.subjects))
    if not known.issuperset(map(subject_key, study.study.exclude)):
        known = known.union(_participants(study), *map(_subjects_with_files, study.parts))
    for name in study.study.exclude:
        if subject_key(name) not in known:
            yield (
                f"study.exclude: no subject {name!r}. {suggest(name, study.subjects)} If their "
                "files are gone, keep them in study.subjects or in the participants table."
            )
        if subject_key(name) == subject_key(study.anatomy.reference_subject or ""):
            yield f"anatomy.reference_subject: {name} is in study.exclude. Name another subject."


def _setting_problems(study: Study) -> Iterator[str]:
    """Names the files that nearly fit. A missing file is refused later, when it is opened."""
    if not study.study.subjects:
        yield from map(_no_subjects, study.parts)
        return
    if not study.subjects:
        yield "study.exclude leaves none of the subjects that [input] has. Keep at least one."
        return
    yield from _exclusion_problems(study)
    lacking = {part.recording: _lacking(part) for part in study.parts}
    for part in study.parts:
        keys = set(map(subject_key, lacking[part.recording]))
        if keys and (misses := [m for m in _near_misses(part) if subject_key(m.subject) in keys]):
            yield f"These nearly fit [input]: {_named(misses)}. Rename them, or change [input]."
        if partly := [
            s for s in lacking[part.recording] if any(s not in v for v in lacking.values())
        ]:
            yield (
                f"input.recordings.{part.recording} is missing for {name_subjects(partly)}, though "
                "another recording is there. Add it, or name them in study.exclude."
            )


def _note_near_misses(study: Study) -> None:
    chosen = set(map(subject_key, study.subjects))
    excluded = set(map(subject_key, study.study.exclude))
    for part in study.parts:
        # Where the study file picks some subjects, the others' files are nobody's concern.
        takes_all = _subjects_with_files(part) <= chosen | excluded
        misses = [m for m in _near_misses(part) if subject_key(m.subject) not in excluded]
        if misses := [m for m in misses if takes_all or subject_key(m.subject) in chosen]:
            note(
                f"these nearly fit [input], and are not used: {_named(misses)}. If they belong to "
                "the study, rename them"
            )
    strays = [
        name
        for name in study.subjects
        if _COPY_SUFFIX.search(name)
        # Alone, "old" can be a subject's group.
        or (_VERSION_SUFFIX.search(name) and _VERSION_SUFFIX.sub("", name) in study.subjects)
    ]
    if strays:
        note(
            f"by name, {name_subjects(strays)} may be a stray copy of a file. If so, move the file "
            "away, or list the others in study.subjects"
        )


def _note_copies(known: Known) -> None:
    found = [
        (f"{file} ({label})", signature)
        for label, facts in known.all(RecordingFacts).items()
        for file, signature in zip(facts.files, facts.signatures, strict=True)
    ]
    for group in copies_among([signature for _, signature in found]):
        note(
            f"these hold the same recording: {some_of([found[at][0] for at in group], _MOST_NAMED)}"
            ". Tests would count it more than once, or compare it with itself. Put the right file "
            "in place of each copy, or leave it out"
        )


def _note_doubtful_values(study: Study) -> None:
    contrasts = study.contrasts.values()
    columns = [name for each in contrasts for name in each.covariates]
    columns += [each.column for each in contrasts if each.column and not each.groups]
    if not (columns and study.study.participants):
        return
    path = study.path(study.study.participants)
    with suppress(InputError):  # which the contrasts report
        found = read_columns(path, study.subjects, columns, allow_absent=True)
        for column, cells in zip(columns, found, strict=True):
            for value in doubtful_values([cell for cell in cells if cell]):
                who = [s for s, cell in zip(study.subjects, cells, strict=True) if cell == value]
                note(
                    f"{path} gives {name_subjects(who)} the {column} {value!r}, which is taken as "
                    "it is. If it means that the value is missing, fill it in or use study.exclude"
                )


def inspect_csd_files(paths: list[Path]) -> Facts:
    present = [path for path in paths if path.is_file()]
    signatures = [digest_signature(digest_file(path)) for path in present]
    return as_facts(RecordingFacts(list(map(str, present)), signatures))


def _inspections(study: Study) -> Iterator[Task]:
    for subject in study.subjects if study.input.csd else ():
        pattern = study.input.csd or ""
        paths = [study.path(pattern, subject=subject, condition=c) for c in study.conditions]
        yield Task(("files", subject), inspect_csd_files, {"paths": paths}, subject)


def _input_problems(study: Study, known: Known) -> list[str]:
    _note_near_misses(study)
    _note_copies(known)
    _note_doubtful_values(study)
    return []


PLANNER = Planner(_setting_problems, _inspections, _input_problems)
