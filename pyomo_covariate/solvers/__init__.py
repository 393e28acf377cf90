"""One interface for solving a stage, over the dense kernel, HiGHS and any Pyomo solver."""
