"""The public functions that make `X` and `Y`."""
