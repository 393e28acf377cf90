"""Weight functions: how much each past sample resembles today's covariates."""
