"""A cost-to-go that is not convex, and solving a stage with one."""
