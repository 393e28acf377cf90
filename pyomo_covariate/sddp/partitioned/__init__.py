"""Training a cost-to-go that is not convex: the states are split into cells, each with cuts of its own."""
