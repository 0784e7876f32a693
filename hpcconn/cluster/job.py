"""Fills the plain sbatch script's settings in, with users' text quoted so that it stays text."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path

from hpcconn.cluster import container
from hpcconn.commands.memory import Memory
from hpcconn.config.slurm import SlurmSettings
from hpcconn.config.study import Study
from hpcconn.errors import InputError
from hpcconn.userfiles.textfiles import missing_file_problem

_BODY_STARTS = "# The job itself\n"
# What a job in which `submit` is typed would hand on, and srun would take for the new job's
_OF_THIS_JOB = (
    "SLURM_MEM_PER_",
    "SLURM_CPU_BIND",
    "SLURM_TRES_PER_TASK",
    "SLURM_PTY_",
    "PMI_",
    "PMIX_RANK",
)


def job_settings(study: Study, options: dict[str, object]) -> SlurmSettings:
    """`[slurm]`, overridden by the command line's `options`, with the image's whole path."""
    given = {key: value for key, value in options.items() if value not in (None, ())}
    image = given.get("image") or (study.slurm.image and study.path(study.slurm.image))
    image = image or container.current_image()
    if image:
        given["image"] = os.path.abspath(str(image))
    return SlurmSettings(**study.slurm.model_dump(exclude_unset=True) | given)


def _directive(option: str, value: object) -> str:
    text = str(value)
    if not text.isprintable():
        raise InputError(f"Slurm cannot take {text!r}, which has a control character. Rename it.")
    if not re.fullmatch(r"[\w@%+=:,./-]*", text):
        # sbatch, not the shell, reads these lines: it knows quotes and backslashes, and no `$`.
        text = '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
    return f"#SBATCH --{option}={text}" if text else f"#SBATCH --{option}"


def render(
    study: Study, settings: SlurmSettings, needed: Memory, action: Sequence[str] = ("run",)
) -> str:
    """`action` is the job's command with its options, less the study."""
    memory = settings.memory or needed.to_request(settings.tasks)
    # Slurm may signal up to a minute early, so a short job would be warned as it starts.
    margin = min(120, max(10, settings.seconds // 6))
    options = {
        "job-name": f"hpcconn-{study.file.stem}",
        "partition": settings.partition,
        "account": settings.account,
        "ntasks": settings.tasks,
        "mem-per-cpu": None if settings.memory_option else memory,
        "time": settings.time,
        "chdir": study.file.parent,
        "output": str(study.file.parent).replace("%", "%%") + "/hpcconn-%j.log",
        "open-mode": "append",
        "requeue": "",
        "signal": f"B:USR1@{margin}",
    }
    if "\\" in str(study.file.parent):
        raise InputError(f"Slurm cannot log to {study.file.parent}: it has a backslash. Rename it.")
    options |= dict(option[2:].partition("=")[::2] for option in settings.options)
    # -P: a folder named hpcconn beside the study must not be imported instead.
    command = [sys.executable, "-P", "-m", "hpcconn"]
    if settings.image:
        command = ["apptainer", "exec", *container.mounts(study), settings.image, "hpcconn"]
    script = resources.files("hpcconn.cluster").joinpath("hpcconn.sbatch").read_text("utf-8")
    lines = [
        "#!/bin/bash",
        *(_directive(option, value) for option, value in options.items() if value is not None),
        "",
        f"study={shlex.quote(str(study.file))}",
        f"modules=({shlex.join(settings.modules)})",
        f"mpi={shlex.quote(settings.mpi) if 'mpi' in settings.model_fields_set else ''}",
        f"max_requeues={settings.max_requeues}",
        f"hpcconn=({shlex.join(command)})",
        f"action=({shlex.join(action)})",
        "",
        script[script.index(_BODY_STARTS) :],
    ]
    return "\n".join(lines)


def submit_problems(settings: SlurmSettings) -> Iterator[str]:
    if settings.image and (problem := missing_file_problem(Path(settings.image))):
        yield f"The image {problem}"
    if not shutil.which("sbatch"):
        yield (
            "sbatch was not found. Submit from a login node. From inside an image, pipe the job "
            "out: `apptainer run hpcconn.sif submit --dry-run study.toml | sbatch`."
        )


def submit(script: str) -> str:
    """The job's id."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_OF_THIS_JOB)}
    done = subprocess.run(
        ["sbatch", "--parsable"], input=script, capture_output=True, text=True, env=environment
    )
    if done.returncode:
        raise InputError(f"Slurm refused the job: {done.stderr.strip()}. Change [slurm] to suit.")
    return done.stdout.strip().splitlines()[-1].partition(";")[0]
