"""What a metric's record decides."""

from dataclasses import replace

import pytest

import hpcconn
from hpcconn.methods.metrics.table import METRICS
from tests.support import computed_last


def test_a_new_version_is_computed_again(resumed, monkeypatch):
    monkeypatch.setitem(METRICS, "coherence", replace(METRICS["coherence"], version=2))
    results = hpcconn.run(resumed / "study.toml", workers=0)
    assert set(computed_last(results)["stage"]) == {"connectivity", "links"}


def test_pairs_of_sources_have_no_two_way_metric():
    with pytest.raises(ValueError, match="one value"):
        replace(METRICS["coherence"], direction="two-way")
