"""Tables and time series to the arrays `X` and `Y`."""
