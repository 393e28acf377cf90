"""From a model over a time set to a model with a `Stage`. `conversion.py` lists the steps."""
