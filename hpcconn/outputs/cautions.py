"""A reason to doubt findings, and which of them it bears on."""

from dataclasses import dataclass

from hpcconn.userfiles.textfiles import JsonObject

POWER, COUPLING = "power", "coupling"


@dataclass(frozen=True)
class Caution:
    """`text` names the cause and the remedy. Each other field narrows it, unless it is empty.

    measures: POWER, COUPLING (all but power), metrics, or "partial coherence".
    spans: (band, window).
    """

    text: str
    measures: tuple[str, ...] = ()
    contrast: str = ""
    spans: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def from_json(cls, stored: str | JsonObject) -> "Caution":
        """Release 1.1 stored the text alone."""
        if isinstance(stored, str):
            return cls(stored)
        spans = tuple(map(tuple, stored["spans"]))
        return cls(stored["text"], tuple(stored["measures"]), stored["contrast"], spans)

    def bears_on(self, contrast: str, measure: str | None, span: tuple[str, ...] | None) -> bool:
        """`measure` is POWER, a metric or "partial coherence". None stands for any."""
        kinds = {measure, POWER if measure == POWER else COUPLING}
        return (
            self.contrast in ("", contrast)
            and (not self.measures or measure is None or bool(kinds & set(self.measures)))
            and (not self.spans or span is None or span in self.spans)
        )
