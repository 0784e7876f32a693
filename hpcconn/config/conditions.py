"""A condition of the study file: its events, and which of their trials it keeps."""

from typing import Self

from pydantic import Field, field_validator, model_serializer, model_validator

from hpcconn.config.base import Section, Words
from hpcconn.config.where import parse_where


class Condition(Section):
    """A condition that chooses among trials. A plain list stands for its `events`."""

    events: Words | None = Field(
        None, description="Event names or `/` tags. If absent, `where` chooses among all trials."
    )
    where: str | None = Field(
        None,
        description="Comparisons of the epochs' metadata or an events table's columns, as in "
        '`"correct == 1 and rt < 0.8"`. See [choosing trials](inputs.md#choosing-trials).',
    )

    @model_validator(mode="before")
    @classmethod
    def _from_events(cls, value: object) -> object:
        return value if isinstance(value, dict | cls) else {"events": value}

    @field_validator("where")
    @classmethod
    def _parses(cls, where: str | None) -> str | None:
        if where is not None:
            parse_where(where)
        return where

    @model_validator(mode="after")
    def _chooses(self) -> Self:
        if self.events is None and self.where is None:
            raise ValueError("it has neither `events` nor `where`. Give one, or both")
        return self

    @model_serializer
    def _as_written(self) -> tuple[str, ...] | dict[str, object] | None:
        return dict(self) if self.where else self.events

    @property
    def selection(self) -> "Selection":
        return self if self.where else self.events


# A condition's trials: those of some event names, every trial (None), or those that `where` keeps.
# Tasks are keyed on it, so a condition without `where` stays a plain tuple.
Selection = tuple[str, ...] | Condition | None
Conditions = dict[str, Selection]


def events_of(selection: Selection) -> tuple[str, ...] | None:
    """The event names among whose trials it chooses; None for all."""
    return selection.events if isinstance(selection, Condition) else selection


def with_where(conditions: Conditions) -> dict[str, Condition]:
    return {name: each for name, each in conditions.items() if isinstance(each, Condition)}
