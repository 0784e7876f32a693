"""This analysis's paragraph of the methods."""

from collections.abc import Iterator

from hpcconn.report.methods_text.references import Citations
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults


def methods(results: SharedResults, cite: Citations) -> Iterator[str]:
    stored = reader(results)
    if not (results.contrasts and stored.spans and stored.study.metrics_in_use):
        return
    if stored.with_share:
        yield (
            "To tell coupling from field spread, independent sources were fitted to each "
            f"subject's and condition's CSD {cite('Wipf et al., 2010')}, allowing for errors "
            "in the strongest sources' fields. A finding's spread share, hpcconn's own and "
            "unpublished index, is its effect in data drawn from that model over its effect "
            "in the data."
        )
    if stored.has_shares:
        yield (
            "A finding's amplitude share, hpcconn's own and unpublished bound, is the part of its "
            "effect that the change of power at its two ends could explain with unchanged coupling."
        )
