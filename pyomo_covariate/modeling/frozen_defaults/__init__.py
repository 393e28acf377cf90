"""Where Pyomo or the user has built the default of an Uncertain into a model, so that the data cannot change it."""
