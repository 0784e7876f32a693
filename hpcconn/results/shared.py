"""The accessors that every study has, whatever its analyses."""

from typing_extensions import TypeVar

from hpcconn.results.quality import QualityResults
from hpcconn.results.sensor_level import SensorResults


class SharedResults(SensorResults, QualityResults):
    """What shared code is given, and what each analysis's accessors inherit from."""


# Of what holds results for an analysis, which names its own class of accessors
AnyResults = TypeVar("AnyResults", bound=SharedResults, default=SharedResults, covariant=True)
