"""Basestock policies: order up to a target that depends on the covariates."""
