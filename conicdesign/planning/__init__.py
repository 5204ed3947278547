"""Evaluation, simulation, power and the choice of p."""
