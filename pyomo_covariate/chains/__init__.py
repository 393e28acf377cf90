"""The Markov chains behind a scenario tree: known, learned from paths, or moved by a forecast."""
