"""What this analysis stores."""

from hpcconn.outputs.output import Output

SENSOR_COMPONENTS = Output("sensor-components", "recording", "mixing unmixing noise")
BAND_WEIGHTS = Output("band-weights", "recording band", "weights band columns reduction reg")
BAND_POWER = Output("band-power", "recording band", "times power columns")
NETWORKS = Output("networks", "band", "columns maps stability explained converged time_courses#")
NETWORK_WINDOWS = Output(
    "network-windows",
    "recording band",
    "nodes columns network seed start stop within external seed_maps node_correlation "
    "network_correlation share chance_share overlap",
)
