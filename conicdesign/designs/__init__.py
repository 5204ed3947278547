"""Distributions over 0/1 assignments: Gaussian rounding, mixtures and the standard designs."""
