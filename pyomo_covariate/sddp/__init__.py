"""Stochastic dual dynamic programming on arrays. Nothing here imports Pyomo."""
