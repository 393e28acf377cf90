"""Forecasts of the next outcomes, their errors out of sample, and how past errors move with a new forecast."""
