"""SDDP on a line of stages: the paper's Algorithm 1."""
