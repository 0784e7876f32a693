"""What this analysis stores."""

from hpcconn.outputs.output import Output

HEAD = Output("head", "", "leadfield n_channels colour position triangles")
SIMULATIONS = Output("simulations", "pair", "simulations areas")
