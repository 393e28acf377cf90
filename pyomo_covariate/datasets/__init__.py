"""A user's `X` and `Y`, checked once and aligned by their labels. Trees and studies work on these types."""
