"""Training on a tree that repeats for ever: value iteration on cuts. docs/method.md explains it."""
