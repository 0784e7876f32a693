"""Real kills, signals, damaged files and full disks. Every resumed result is bit-identical."""

import os
import random
import resource
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

import hpcconn
from hpcconn.store.folder import ResultsFolder
from hpcconn.store.journal import Journal
from tests.support import HPCCONN, command, computed_last, digests, mpiexec, write_study

STAGES = [
    *("template", "atlas", "sensors", "coregistration", "forward", "grid", "quality", "spectra"),
    *("power", "dipoles", "filters", "connectivity", "totals", "summary", "hits", "null"),
    *("bundles", "sums", "effects", "power-test", "parcel-test", "trials", "confounds"),
    *("uncoupled", "finding-pairs", "spread-sums", "end-powers", "shares"),
    *("makeup", "makeup-confounds", "cancelling", "links"),
]


@contextmanager
def started(folder, ranks=None, workers=1):
    words = [*(mpiexec(ranks) if ranks else []), *HPCCONN, "run", folder / "study.toml"]
    with open(folder / "printed.txt", "w") as printed:
        job = psutil.Popen([*words, "--workers", str(workers)], stdout=printed, stderr=printed)
        try:
            yield job
        finally:
            kill(family(job))
            job.wait()


def family(job):
    with suppress(psutil.NoSuchProcess):
        return [job, *job.children(recursive=True)]
    return []


def kill(processes, number=signal.SIGKILL):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def pythons(job):
    """The coordinator, then the workers: each rank, and after it the child that runs its tasks."""
    found = {}
    for process in family(job):
        with suppress(psutil.Error, IndexError):
            words = process.cmdline()
            if "python" in words[0]:
                found[
                    int(process.environ().get("PMI_RANK", 0)), process is not job, process.pid
                ] = process
    return [found[key] for key in sorted(found)]


def wait_for_task(job, folder, after=0):
    """Until a task is in flight, with `after` more on record. False if the run ends first."""
    results, deadline, first = folder / "results", time.monotonic() + 200, None
    while job.poll() is None:
        assert time.monotonic() < deadline, (folder / "printed.txt").read_text()
        with suppress(FileNotFoundError):
            journal = (results / "journal.log").read_bytes()
            if journal.count(b'"outcome"') == journal.count(b'["outcome",null]'):
                first = journal.count(b"\n") if first is None else first
                if journal.count(b"\n") >= first + after and any(results.glob("*/**/*.part")):
                    return True
        time.sleep(0.002)
    return False


def assert_resumes_to(finished, folder):
    results = hpcconn.run(folder / "study.toml", workers=0)
    assert digests(results.path) == digests(finished.path)
    assert not os.listdir(results.path / "running")
    assert not any(results.path.rglob("*.part"))
    return results


def test_the_stages_to_kill_are_all_stages(finished):
    assert set(STAGES) == set(finished.provenance()["tasks"]["stage"])


# Every seventh up to 35 comes to each kind of victim once.
@pytest.mark.parametrize(
    "seed",
    [pytest.param(n, marks=[pytest.mark.long] * (n not in range(0, 36, 7))) for n in range(50)],
)
def test_sigkill(seed, resumed, finished):
    """Each stage in turn is due first. The whole job dies, or its coordinator, or a worker.

    A local worker is replaced, and that run itself has to end with the right bytes.
    """
    rng = random.Random(seed)
    stage = seed % len(STAGES)
    victim, ranks = [
        ("job", None),
        ("job", 2),
        ("worker", None),
        ("worker", 2),
        ("first", 2),
        ("first", None),
    ][seed % 6]
    is_replaced = (victim, ranks) == ("worker", None)
    own = len(list((finished.path / "data.zarr" / STAGES[stage]).glob("[0-9a-f]*")))
    for after in (rng.randrange(own), *[0] * 8):
        for name in STAGES[stage : stage + 3]:
            shutil.rmtree(resumed / "results/data.zarr" / name)
        with started(resumed, ranks) as job:
            if not wait_for_task(job, resumed, after):
                continue
            time.sleep(rng.uniform(0, 0.01))
            everyone, running = family(job), pythons(job)
            kill({"job": everyone, "first": running[:1], "worker": running[1:]}[victim])
            code = job.wait(200 if is_replaced else 30)
            deadline = time.monotonic() + 30
            for process in everyone:  # the sentinels too, which have the last word
                with suppress(psutil.NoSuchProcess):
                    while process.status() != psutil.STATUS_ZOMBIE:
                        assert time.monotonic() < deadline, "a process outlived the run"
                        time.sleep(0.02)
        on_record = Journal.read(ResultsFolder(resumed / "results"))
        printed = (resumed / "printed.txt").read_text()
        if "A worker was killed" in printed if is_replaced else on_record.outcome != "done":
            break
    else:
        pytest.fail("the run always finished before the kill")
    assert (code == 0) == is_replaced
    if is_replaced:
        assert digests(resumed / "results") == digests(finished.path)
        assert not any((resumed / "results").rglob("*.part"))
    elif victim != "job":
        assert "out of memory" in printed
    recomputed = computed_last(assert_resumes_to(finished, resumed))
    assert not set(recomputed["file"]) & {record.path for record in on_record.current.values()}


@pytest.mark.parametrize(
    ("how", "whom", "ranks"),
    [
        (signal.SIGTERM, "first", None),
        pytest.param(signal.SIGINT, "all", None, marks=pytest.mark.long),
        (signal.SIGUSR1, "all", 3),
        pytest.param(signal.SIGTERM, "last", 2, marks=pytest.mark.long),
        ("STOP", None, 2),
    ],
)
def test_a_stop_request_exits_75(how, whom, ranks, folder, finished):
    with started(folder, ranks, workers=2) as job:
        assert wait_for_task(job, folder, after=2)
        if how == "STOP":
            (folder / "results/STOP").touch()
        else:
            running = pythons(job)
            kill(2 * {"first": running[:1], "all": running, "last": running[-1:]}[whom], how)
        assert job.wait(30) == 75
    printed = (folder / "printed.txt").read_text()
    assert "The same command resumes" in printed
    assert "Traceback" not in printed
    assert "memory" not in printed
    assert_resumes_to(finished, folder)


def test_any_engine_gives_the_same_bytes(folder, finished):
    assert command("run", folder / "study.toml", ranks=4).returncode == 0
    assert digests(folder / "results") == digests(finished.path)


def test_a_second_run_is_refused(folder, finished, cli):
    with started(folder) as job:
        assert wait_for_task(job, folder)
        kill(pythons(job), signal.SIGSTOP)
        code, printed = cli("run", folder / "study.toml")
        assert (code, f"in use by another run (process {job.pid}" in printed) == (2, True)
        assert "State: running" in cli("status", folder / "study.toml")[1]
        kill(pythons(job), signal.SIGCONT)
        assert job.wait(200) == 0
    assert digests(folder / "results") == digests(finished.path)


def test_bad_input_under_mpi_ends_every_rank(folder):
    done = command("run", write_study(folder, study={"subjects": ["s01", "s99"]}), ranks=2)
    assert (done.returncode, done.stderr.count("s99-epo.fif does not exist")) == (2, 1)


def test_one_rank_worlds_are_refused(folder):
    done = command("run", folder / "study.toml", env=os.environ | {"SLURM_STEP_NUM_TASKS": "4"})
    assert (done.returncode, "--mpi=pmi2" in done.stderr) == (2, True)
    assert not (folder / "results").exists()


def test_the_local_engine_needs_no_mpi_and_no_main_guard(resumed, finished):
    shutil.rmtree(resumed / "results/data.zarr/summary")
    script = resumed / "script.py"
    script.write_text("import hpcconn\nprint(len(hpcconn.run('study.toml').bundles()))\n")
    environment = os.environ | {"MPI4PY_LIBMPI": str(resumed / "no-such-library.so")}
    printed = subprocess.check_output([HPCCONN[0], script], cwd=resumed, env=environment, text=True)
    assert int(printed) == len(finished.bundles())


def flip_a_bit(path, rng):
    before, content = path.stat(), bytearray(path.read_bytes())
    content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        lambda p, rng: os.truncate(p, rng.randrange(p.stat().st_size)),
        lambda p, _: p.unlink(),
    ],
    ids=["flip", "truncate", "delete"],
)
def test_damaged_files_are_found_and_recomputed(damage, resumed, finished, cli):
    results, rng = hpcconn.run(resumed / "study.toml", workers=0), random.Random(0)
    files = results.provenance()["tasks"].groupby("stage")["file"].last()
    for file in files:
        damage(results.path / "data.zarr" / file, rng)
    with pytest.raises(hpcconn.IncompleteResults, match="damaged"):
        results.connectivity().compute()
    if damage is flip_a_bit:
        code, printed = cli("verify", results.path)
        assert (code, printed.count("Missing or damaged")) == (1, len(files))
    assert set(computed_last(assert_resumes_to(finished, resumed))["file"]) == set(files)
    assert cli("verify", results.path)[0] == 0


def test_rot_that_leaves_no_trace_is_caught_by_its_reader(resumed, finished):
    from dataclasses import replace

    from hpcconn.store.files import stamp

    hpcconn.run(resumed / "study.toml", workers=0)
    journal = Journal.read(ResultsFolder(resumed / "results"))
    record = next(r for r in journal.current.values() if r.chunk)
    flip_a_bit(journal.folder.data / record.path, random.Random(1))
    journal.finish(replace(record, stamp=stamp(journal.folder.data / record.path)))
    journal.rewrite()
    journal.close()
    with pytest.raises(hpcconn.IncompleteResults, match="damaged"):
        hpcconn.open_results(resumed / "results").connectivity().compute()
    shutil.rmtree(resumed / "results/data.zarr/hits")
    assert record.path in set(computed_last(assert_resumes_to(finished, resumed))["file"])


def test_a_damaged_journal_costs_only_its_damaged_lines(resumed, finished, cli):
    journal = resumed / "results/journal.log"
    journal.write_bytes(
        journal.read_bytes().replace(b'["filters","s04","co', b'["filters","s05","co')
    )
    assert cli("verify", resumed / "results")[0] == 1
    os.truncate(journal, journal.stat().st_size - 700)
    assert 2 <= len(computed_last(assert_resumes_to(finished, resumed))) <= 4


def test_a_full_disk(folder, finished, cli):
    disk = folder / "results"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=200m", "none", disk]).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        with started(folder) as job:
            assert wait_for_task(job, folder, after=10)
            with suppress(OSError), open(disk / "filler", "wb", buffering=0) as filler:
                while job.poll() is None:
                    filler.write(bytes(2**20))
            assert job.wait(60) == 1
        assert "is full. Free some space" in (folder / "printed.txt").read_text()
        assert "Traceback" not in (folder / "printed.txt").read_text()
        os.truncate(disk / "filler", (disk / "filler").stat().st_size - 10**6)
        code, printed = cli("run", folder / "study.toml")
        assert (code, "MB free" in printed or "kB free" in printed) == (2, True)
        (disk / "filler").unlink()
        assert_resumes_to(finished, folder)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_file_size_limit(resumed, finished):
    shutil.rmtree(resumed / "results/data.zarr/filters")
    done = command(
        "run",
        resumed / "study.toml",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000)),
    )
    assert (done.returncode, "is full" in done.stderr) == (1, True)
    assert_resumes_to(finished, resumed)
