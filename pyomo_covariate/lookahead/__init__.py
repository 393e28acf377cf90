"""Policies that plan anew at every decision, on one forecast or on many scenarios."""
