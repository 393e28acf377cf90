"""The types that pass between folders."""
