"""python -m tests.store.campaigns: 1,000 passing faults, and 100 random histories of a folder."""

import io
import itertools
import json
import random
import shutil
import tempfile
import time
from collections import Counter
from contextlib import nullcontext, redirect_stderr, suppress
from dataclasses import replace
from pathlib import Path

from hpcconn.errors import IncompleteResults, InputError, RunFailed
from hpcconn.store import cleaning, upkeep
from hpcconn.store.files import digest_text
from hpcconn.store.journal import Journal
from tests.store import toy
from tests.store.faults import Script, Weather, in_workers, intercepted


def fired(log):
    return [tuple(json.loads(line)) for line in log.read_text().splitlines()]


def copy_in_place(results):
    results.rename(results.with_name("original"))
    shutil.copytree(results.with_name("original"), results)
    shutil.rmtree(results.with_name("original"))


def bad_weather(scratch, seed, workers):
    """Run, copy, purge, run other settings, verify and clean. Returns the faults that fired."""
    root, log = toy.write_inputs(scratch / "study"), scratch / "faults.jsonl"
    log.touch()
    rng, folder, other = random.Random(seed), toy.folder(root), toy.Settings(gains=(2, 3))
    weather = Weather(seed, log, "coordinator" if workers else "one process")

    def finish(settings):
        for attempt in range(100):
            before, n_before = toy.identities(root), len(fired(log))
            failure = None
            try:
                with in_workers(root, f"{seed} {settings} {attempt}", log), disturbed():
                    toy.run(root, settings, workers)
            except RunFailed as error:
                failure = str(error)
            assert before.items() <= toy.identities(root).items(), "valid work was done again"
            if failure is None:
                assert toy.results(root) == toy.undisturbed(settings)
                return
            # Only a full disk may end a run, and the advice for that must cost nothing.
            assert "is full" in failure, failure
            assert "ENOSPC" in [fault[0] for fault in fired(log)[n_before:]], failure
            if folder.surviving_journal():
                clean_and_check(root, disturbed)
        raise AssertionError("the run never finished")

    def disturbed():
        return intercepted(root, weather)

    finish(toy.DEFAULT)
    copy_in_place(folder.root)
    for path in rng.sample(sorted(toy.needed()), 3):
        (folder.data / path).unlink()
    finish(other)
    with disturbed():
        found = upkeep.verify(folder)
    assert (found.damaged, found.unreadable, found.n_checked) == ([], [], found.count)
    clean_and_check(root, disturbed)
    assert toy.on_disk(root) == toy.needed(other)
    assert not any(folder.root.rglob("*.part"))
    return fired(log)


def clean_and_check(root, during=nullcontext):
    """`clean` keeps every recorded file that the latest run's settings and inputs lead to."""
    journal, before = Journal.read(toy.folder(root)), toy.identities(root)
    with during():
        cleaning.clean(toy.folder(root))
    if journal.runs:
        settings = toy.Settings(**journal.study["settings"])
        edition = int(journal.inputs[str(root / "b")][1] != digest_text("bbbbb"))
        valid = toy.needed(replace(settings, gains=tuple(settings.gains)), edition).keys() & before
        assert valid <= toy.identities(root).keys(), "clean deleted valid work"


class History:
    """What may happen to a results folder, a method each."""

    EVENTS = ("run", "kill", "kill", "fill", "purge", "change", "change", "clean", "clean")
    EVENTS += ("verify", "copy", "kill_clean")

    def __init__(self, root, seed):
        self.root, self.folder, self.rng = (
            toy.write_inputs(root),
            toy.folder(root),
            random.Random(seed),
        )
        self.settings, self.edition = toy.DEFAULT, 0

    def run(self):
        before = toy.identities(self.root)
        computed = toy.run(self.root, self.settings)
        assert before.items() <= toy.identities(self.root).items(), "valid work was done again"
        assert computed == len(toy.needed(self.settings, self.edition).keys() - before)
        assert toy.results(self.root) == toy.undisturbed(self.settings, self.edition)

    def _kill(self, action, longest):
        left = itertools.count(self.rng.randrange(longest), -1)

        def act():
            with intercepted(self.root, lambda *_: next(left) == 0 and toy.die()):
                action()

        toy.killed(act)
        # A claim that a kill left empty would be watched for seconds.
        for claim in self.folder.scratch.glob("claim.*"):
            if not claim.stat().st_size:
                claim.unlink()

    def kill(self):
        self._kill(lambda: toy.run(self.root, self.settings), 700)

    def fill(self):
        full = Script("ENOSPC", "write", times=-1, after=self.rng.randrange(120))
        with suppress(RunFailed), intercepted(self.root, full):
            toy.run(self.root, self.settings)

    def purge(self):
        files = sorted(path for path in self.folder.root.rglob("*") if path.is_file())
        own = [path for path in files if path.parent == self.folder.root]
        among, count = self.rng.choice([(own, 1), (files, 1), (files, len(files) // 3)])
        for path in self.rng.sample(among, min(count, len(among))):
            path.unlink()

    def change(self):
        options = {"offset": (0, 1), "gains": ((1, 2), (2, 1), (2, 3)), "threshold": (3, 4)}
        if (key := self.rng.choice([*options, "input"])) == "input":
            self.edition = 1 - self.edition
            toy.write_inputs(self.root, self.edition)
        else:
            others = [value for value in options[key] if value != getattr(self.settings, key)]
            self.settings = replace(self.settings, **{key: self.rng.choice(others)})

    def _refused(self, command):
        """Without a journal, nothing is checked or deleted."""
        if self.folder.surviving_journal():
            return False
        before = toy.on_disk(self.root)
        with suppress(IncompleteResults, InputError):
            command(self.folder)
        assert toy.on_disk(self.root) == before
        return True

    def clean(self):
        if not self._refused(cleaning.clean):
            clean_and_check(self.root)

    def kill_clean(self):
        if not self._refused(cleaning.clean):
            self._kill(lambda: cleaning.clean(self.folder), 200)

    def verify(self):
        if not self._refused(upkeep.verify):
            present = toy.on_disk(self.root)
            assert not [r for r in upkeep.verify(self.folder).damaged if r.path in present]

    def copy(self):
        if self.folder.root.exists():
            copy_in_place(self.folder.root)


def random_history(root, seed, length=25):
    """Returns the events, after which a run and `clean` leave an undisturbed run's files."""
    history = History(root, seed)
    events = ["run", *history.rng.choices(History.EVENTS, k=length), "run", "clean"]
    for event in events:
        getattr(history, event)()
    assert toy.on_disk(root) == toy.needed(history.settings, history.edition)
    assert not any(root.rglob("*.part"))
    return events


def main():
    faults, events, started = [], [], time.monotonic()
    with redirect_stderr(io.StringIO()):
        for seed in itertools.count():
            if len(faults) >= 1000:
                break
            with tempfile.TemporaryDirectory() as scratch:
                faults += bad_weather(Path(scratch), seed, workers=1)
        print(f"{len(faults):,} faults in {seed} studies, {time.monotonic() - started:.0f} s")
        for columns in (slice(0, 2), slice(2, 3), slice(3, 4)):
            for key, count in sorted(Counter(fault[columns] for fault in faults).items()):
                print(f"{count:6} {', '.join(key)}")
            print(flush=True)
        for seed in range(100):
            with tempfile.TemporaryDirectory() as scratch:
                events += random_history(Path(scratch), seed)
    print(f"{len(events):,} events in 100 histories: {dict(Counter(events))}")
    print("Each ended with an undisturbed run's bytes, and no valid output was deleted or remade.")


if __name__ == "__main__":
    main()
