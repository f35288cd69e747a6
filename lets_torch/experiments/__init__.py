"""Simulated pools, named data sets, power studies and the paper's experiments."""
