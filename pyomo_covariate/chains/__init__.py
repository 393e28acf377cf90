"""The chains behind a scenario tree: learned from paths or known, and counted, expanded, summarised and stored."""
