"""What this analysis stores."""

from hpcconn.outputs.items import Array, Value
from hpcconn.outputs.output import Output

HEAD = Output(
    "head",
    "",
    Array("leadfield", "float64", "source rank", "Along the cortical normal, and whitened"),
    Array("colour", "float64", "channel rank", "Undoes the whitening"),
    Value("n_channels", int, "By which a beamformer's `reg` is scaled, as in a study"),
    Array("position", "float64", "source 3", "In head coordinates, m"),
    Array("triangles", "int64", "triangle 3", "The mesh of the sources"),
)
SIMULATIONS = Output(
    "simulations",
    "pair",
    Array("simulations", "float64", "simulation column", "What was planted, and what was reached"),
    Array("areas", "float64", "simulation method measure score", "Under the ROC curve"),
)
