"""A dense dual simplex in Numba, for small LPs. It is an accelerator: an answer that fails its check is not used."""
