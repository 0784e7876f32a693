"""python -m tests.cluster.campaign [COUNT [FIRST SEED]]: seeded faults on several hosts, as root.

Each trial runs the paced toy study on the real engine, under the job script or mpiexec. Nothing
is started twice, and nobody helps. The times are short. `python -m tests.cluster.campaign silence`
tries each fault of a worker's host with the default ones, in which connections may time out.
"""

import io
import random
import shlex
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from tests.cluster import paced
from tests.cluster.hosts import made_hosts, obstacle
from tests.engine.toy import wait_for
from tests.store import toy

SOURCE = Path(__file__).parents[2]
PACED = [sys.executable, "-m", "tests.cluster.paced"]
LAUNCHERS = ("slurm", "mpiexec")
HOST_FAULTS = ("die", "cut", "freeze", "hang_mount")
SILENCE_SECONDS, NODE_TIMEOUT = 5, 20
_CLUSTERS = 5


@dataclass(frozen=True)
class Trial:
    """A fault strikes the host of `rank`, once `after` tasks have started.

    `fault` may also be a fatal task, by a key of `paced.ENDS`, or "none".
    """

    launcher: str
    fault: str
    rank: int = 1
    after: int = 8
    mended_after: float | None = None  # seconds
    ranks_a_host: int = 1

    @classmethod
    def drawn(cls, seed):
        rng = random.Random(seed)
        launcher = LAUNCHERS[seed % 2]
        fault = rng.choice([*HOST_FAULTS, "fatal"])
        # Nothing starts mpiexec again, so there the coordinator's host and the ranks are spared.
        if fault == "fatal":
            fault = rng.choice(["killed", "crash", *["rank"] * 2 * (launcher == "slurm")])
        ranks_a_host = rng.choice([1, 1, 2])
        rank = ranks_a_host * rng.randrange(launcher == "mpiexec", 3)
        comes_back = fault != "die" and rng.random() < 0.4
        mended_after = round(rng.uniform(0.5, 1.6) * SILENCE_SECONDS, 1) if comes_back else None
        if (fault, rank) == ("hang_mount", 0):  # Slurm cannot end a job whose log hangs
            mended_after = 4 * SILENCE_SECONDS
        return cls(launcher, fault, rank, rng.randrange(1, 21), mended_after, ranks_a_host)


class Mpiexec:
    def __init__(self, hosts, command, study, ranks_a_host, variables, names=("h0", "h1", "h2")):
        self.hosts = [host for host in names for _ in range(ranks_a_host)]
        self.log = study.with_name("printed")
        words = [*hosts.mpiexec(*self.hosts), *command, "run", study]
        with open(self.log, "w") as log:
            streams = {"stdout": log, "stderr": subprocess.STDOUT}
            self._job = hosts.start("h0", *words, variables=variables, **streams)

    def exit_code(self):
        return self._job.poll()


class Sbatch:
    def __init__(self, hosts, command, study, ranks_a_host, variables):
        script = (SOURCE / "slurm/hpcconn.sbatch").read_text()
        script = script.replace("\nhpcconn=(hpcconn)", f"\nhpcconn=({shlex.join(command)})")
        study.with_name("job").write_text(script.replace("\nmpi= ", "\nmpi=pmi2 "))
        size = ["--nodes=3", f"--ntasks={3 * ranks_a_host}", f"--ntasks-per-node={ranks_a_host}"]
        words = ["sbatch", "--parsable", *size, "job", study]
        self.number = hosts.run("h0", *words, cwd=study.parent, variables=variables)
        self.log, self._cluster = study.with_name(f"hpcconn-{self.number}.log"), hosts
        wait_for(lambda: hosts.job(self.number, "JobState") != "PENDING")
        nodes = hosts.run("h0", "scontrol", "show", "hostnames", hosts.job(self.number, "NodeList"))
        self.hosts = [host for host in nodes.split() for _ in range(ranks_a_host)]

    def exit_code(self):
        # A job stays COMPLETING while a node is silent, so only the controller's log tells.
        log = (self._cluster.state / "controller.log").read_text()
        if f"_job_complete: JobId={self.number} done" not in log:
            return None
        return int(self._cluster.job(self.number, "ExitCode").partition(":")[0])


def disturbed(hosts, trial, study, command=PACED, has_come=None, silence=SILENCE_SECONDS):
    """Run `study` through the trial. Returns the exit code, what was printed, and the seconds."""
    variables = {"HPCCONN_SILENCE_SECONDS": str(silence), "PYTHONPATH": str(SOURCE)}
    launch = Sbatch if trial.launcher == "slurm" else Mpiexec
    started = time.monotonic()
    job = launch(hosts, command, study, trial.ranks_a_host, variables)
    victim, struck = job.hosts[trial.rank], None

    def has_ended():
        if trial.mended_after and struck and time.monotonic() - struck > trial.mended_after:
            hosts.mend(victim)
        return job.exit_code() is not None

    try:
        if trial.fault in HOST_FAULTS:
            has_come = has_come or (lambda: len(paced.calls(study.parent)) >= trial.after)
            wait_for(lambda: has_come() or has_ended(), 300)
            getattr(hosts, trial.fault)(victim)
            struck = time.monotonic()
        wait_for(has_ended, 300 + 3 * int(silence or 120))
        seconds = time.monotonic() - started
    finally:
        if struck:
            hosts.mend(victim)
            time.sleep(1)  # for what a host does when it wakes after the end
            hosts.reboot(victim)
    if trial.launcher == "slurm":
        hosts.wait_until_idle()
    return job.exit_code(), job.log.read_text(), seconds


def judged(hosts, trial, root, silence=SILENCE_SECONDS):
    """A trial's verdict, what its run printed, and its seconds."""
    study = toy.write_inputs(root) / trial.fault
    try:
        code, printed, seconds = disturbed(hosts, trial, study, silence=silence)
    except AssertionError:
        logs = [*root.glob("hpcconn-*.log"), *root.glob("printed")]
        return "WRONG: no end", "".join(map(Path.read_text, logs)), 0
    return _verdict(trial, root, code, printed), printed, seconds


def _verdict(trial, root, code, printed):
    is_fatal = trial.fault in paced.ENDS
    if code != is_fatal:
        return f"WRONG: exit code {code}"
    if toy.results(root) != (paced.without_the_fatal_task() if is_fatal else toy.undisturbed()):
        return "WRONG: other results"
    if printed.count("Workers: ") > 1:
        return "right, after a requeue"
    if is_fatal or "no sign" in printed or "Ending without" in printed:
        return "right, in one run"
    return "right, and the fault passed before it was noticed"


def _trials(seeds):
    found, left = [], list(seeds)
    while left:
        with made_hosts() as hosts:
            hosts.start_slurm(NODE_TIMEOUT)
            while left:
                trial = Trial.drawn(seed := left.pop(0))
                verdict, printed, _ = judged(hosts, trial, hosts.shared / str(seed))
                print(seed, trial, verdict, flush=True)
                found.append((trial.launcher, trial.fault, verdict))
                if verdict.startswith("WRONG"):
                    print(printed, flush=True)
                    break  # since the hosts may be in any state
    return found


def _time_lost(trial):
    with made_hosts() as hosts:
        hosts.start_slurm()
        _, _, usual = judged(hosts, replace(trial, fault="none"), hosts.shared / "usual", "")
        verdict, printed, seconds = judged(hosts, trial, hosts.shared / "disturbed", "")
    print(trial, verdict, f"{seconds - usual:.0f} s lost", printed * ("WRONG" in verdict))
    return [(trial.launcher, trial.fault, verdict)]


def main(count="200", first="0"):
    if why := obstacle():
        sys.exit(why)
    with redirect_stderr(io.StringIO()):
        toy.undisturbed()  # which is kept
    with ProcessPoolExecutor(_CLUSTERS) as clusters:
        if count == "silence":
            trials = [Trial(how, fault) for how in LAUNCHERS for fault in HOST_FAULTS]
            trials += [Trial(how, "cut", mended_after=70) for how in LAUNCHERS]
            found = Counter(chain(*clusters.map(_time_lost, trials)))
        else:
            seeds = range(int(first), int(first) + int(count))
            shares = [[s for s in seeds if s // 2 % _CLUSTERS == n] for n in range(_CLUSTERS)]
            found = Counter(chain(*clusters.map(_trials, shares)))
    for (launcher, fault, verdict), number in sorted(found.items()):
        print(f"{launcher}, {fault}: {number} {verdict}")
    sys.exit(any(verdict.startswith("WRONG") for *_, verdict in found))


if __name__ == "__main__":
    main(*sys.argv[1:])
