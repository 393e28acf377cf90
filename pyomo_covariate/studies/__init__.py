"""Studies of policies: cross-validation, plots and the regret bound."""
