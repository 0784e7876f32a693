"""The accessors that every study has, whatever its analyses."""

from typing_extensions import TypeVar

from hpcconn.results.quality import QualityResults
from hpcconn.results.sensor_level import SensorResults


class SharedResults(SensorResults, QualityResults):
    """What shared code is given, and what each analysis's accessors inherit from."""


# Lets an analysis name its class of accessors, as in `Page[PowerResults]`
AnyResults = TypeVar("AnyResults", bound=SharedResults, default=SharedResults, covariant=True)
