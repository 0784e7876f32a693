"""The `[slurm]` section."""

import re
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeInt,
    PositiveInt,
    field_validator,
    model_validator,
)

from hpcconn.config.base import Section, Words

_TIME = r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?"


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError(f"{text!r} has a line break or a control character. Remove it")
    return text


Line = Annotated[str, AfterValidator(_one_line)]


class SlurmSettings(Section):
    """The job that `hpcconn submit` writes. Its options override these. None changes a result."""

    partition: Line | None = Field(None, description="If absent, the cluster's default.")
    account: Line | None = Field(None, description="If absent, your default.")
    tasks: PositiveInt = Field(16, description="MPI ranks, of which one coordinates.")
    time: str = Field("01:00:00", description="Time limit of one attempt, as sbatch takes it.")
    memory: str | None = Field(
        None, description='Memory a rank, as in "2G". If absent, it is estimated.'
    )
    modules: Words = Field((), description="Environment modules to load.")
    mpi: Line = Field(
        "pmi2", description="srun's plugin. If absent, the job takes pmix when it finds Open MPI."
    )
    image: Line | None = Field(
        None, description="An Apptainer or Singularity image. If absent, the hpcconn that submits."
    )
    max_requeues: NonNegativeInt = Field(
        10, description="How often the job requeues itself, at its time limit or after a fault."
    )
    options: tuple[Line, ...] = Field(
        (), description='More options for sbatch, as in `["--qos=long", "--nodes=2"]`.'
    )

    @field_validator("time")
    @classmethod
    def _check_time(cls, text: str) -> str:
        if not re.fullmatch(_TIME, text, re.ASCII) or not text.strip("0:-"):
            raise ValueError(f'{text!r} is not a time limit. Write minutes, "2:30:00" or "1-12"')
        return text

    @field_validator("memory")
    @classmethod
    def _check_memory(cls, text: str | None) -> str | None:
        if text is not None and not re.fullmatch(r"[1-9]\d*[KMGT]B?|[1-9]\d{2,}", text, re.I):
            raise ValueError(f'{text!r} is not an amount of memory. Write "2G" or "1500M"')
        return text

    @field_validator("options")
    @classmethod
    def _check_options(cls, options: tuple[str, ...]) -> tuple[str, ...]:
        for option in options:
            if not re.fullmatch(r"--[a-z][a-z-]*(=.+)?", option):
                raise ValueError(f"{option!r} is not of the form --name=value")
        return options

    @model_validator(mode="after")
    def _check_one_memory(self) -> Self:
        if self.memory and (option := self.memory_option):
            raise ValueError(
                f"{option} among the options and memory = {self.memory!r} both set the memory, "
                "and sbatch takes only one. Remove either"
            )
        return self

    @property
    def memory_option(self) -> str | None:
        """The one of `options` that sbatch refuses together with --mem-per-cpu."""
        return next((o for o in self.options if re.match("--mem(-per-gpu)?=", o)), None)

    @property
    def seconds(self) -> int:
        """sbatch reads M, M:S, H:M:S, and after days H, H:M and H:M:S."""
        days, _, clock = self.time.rpartition("-")
        parts = [int(part) for part in clock.split(":")]
        units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
        return 86400 * int(days or 0) + sum(p * unit for p, unit in zip(parts, units, strict=False))
