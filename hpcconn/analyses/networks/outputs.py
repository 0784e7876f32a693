"""What this analysis stores."""

from hpcconn.outputs.items import Array, Value
from hpcconn.outputs.output import Output

_COLUMNS = Array("columns", "integer", "column", "Indices of the template's sources, or of parcels")

SENSOR_COMPONENTS = Output(
    "sensor-components",
    "recording",
    Array("mixing", "float64", "rank component", "From components to the signal space"),
    Array("unmixing", "float64", "component rank", "Gives components of unit variance"),
    Value("noise", float, "The mean variance along the axes that were left out"),
)
BAND_WEIGHTS = Output(
    "band-weights",
    "recording band",
    _COLUMNS,
    Array("weights", "float64", "column orientation signal", "Applied after any `reduction`"),
    Value("band", list[float], "Its limits, in Hz"),
    Array("reduction", "float64", "signal rank", "To the sensor components", optional=True),
    Array("reg", "float64", "signal", "Each component's regularisation", optional=True),
)
BAND_POWER = Output(
    "band-power",
    "recording band",
    _COLUMNS,
    Array("times", "float64", "time", "In s, without the times near bad data"),
    Array("power", "float32", "time column", "The band's variance, as a moving average"),
)
NETWORKS = Output(
    "networks",
    "band",
    _COLUMNS,
    Array("maps", "float64", "network column", "The change of power with each time course"),
    Array("time_courses", "float64", "time network", "Of unit variance", numbered_by="recording"),
    Array("stability", "float64", "network", "The agreement between repeats of the ICA"),
    Array("explained", "float64", "network", "The share of the group's variance"),
    Value("converged", bool, "Whether FastICA converged"),
)
NETWORK_WINDOWS = Output(
    "network-windows",
    "recording band",
    _COLUMNS,
    Value("nodes", list[list[str | int]], "Each node's network, name, role and column"),
    Array("network", "int64", "window", "The window's network"),
    Array("seed", "int64", "window", "The window's seed"),
    Array("start", "float64", "window", "In s"),
    Array("stop", "float64", "window", "In s"),
    Array("within", "float64", "window", "The seed's least correlation with the other nodes"),
    Array("external", "float64", "window", "Its largest absolute one with an external node"),
    Array("seed_maps", "float64", "seed column", "The correlation in the seed's windows"),
    Array("node_correlation", "float64", "network node node", "In the network's windows"),
    Array("network_correlation", "float64", "network network", "In the first network's windows"),
    Array("share", "float64", "network", "Of the time, that its windows cover"),
    Array("chance_share", "float64", "network", "The same, after rotating each node in time"),
    Array("overlap", "float64", "network network", "The share of the first's time in the second's"),
)
