"""The options of `hpcconn sensitivity`."""

from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveInt, field_validator

from hpcconn.config.base import Metres, Section

SCOPE = "sensitivity"


class Request(Section):
    """The command's help describes each. Empty `subjects` stand for multiples of the study's."""

    strength: tuple[Annotated[float, Field(ge=0, le=1)], ...] = (0.05, 0.1, 0.2, 0.4, 0.8)
    subjects: tuple[Annotated[int, Field(ge=2, le=5000)], ...] = ()
    between: tuple[str, str] | None = None
    moment: float | None = None
    lag: float | None = None
    jitter: Metres = 0.005
    variation: float = Field(0.0, ge=0, le=2)
    links: PositiveInt = 100
    seed: NonNegativeInt = 0
    contrast: tuple[str, ...] = ()
    metric: tuple[str, ...] = ()
    band: tuple[str, ...] = ()
    window: tuple[str, ...] = ()

    @field_validator("moment")
    @classmethod
    def _in_nanoampere_metres(cls, value: float | None) -> float | None:
        if value is not None and not 0.001 <= value <= 1e4:
            raise ValueError(f"{value:g} is no source's moment in nAm. Try 10")
        return value

    @property
    def strengths(self) -> list[float]:
        """Rising from 0, which is no link."""
        return sorted({0.0, *self.strength})
