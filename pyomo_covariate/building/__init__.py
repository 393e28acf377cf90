"""From a model to a policy: compile, match, train, wrap."""
