"""Policies that meet `OnAverage` limits: `search.py` finds the prices, and `measuring.py` what a rule then does."""
