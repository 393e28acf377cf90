"""Other people's files: StochOptFormat and MSPFormat.

A reader turns its file into a `PolicyGraph`. `layers.py` sorts the nodes into stages and gives each stage one
subproblem, and `assembly.py` makes the model and the tree.
"""

from pyomo_covariate.interchange.msp import read_mspformat
from pyomo_covariate.interchange.stochopt import read_stochoptformat
from pyomo_covariate.interchange.stochopt_writing import write_stochoptformat

__all__ = ["read_mspformat", "read_stochoptformat", "write_stochoptformat"]
