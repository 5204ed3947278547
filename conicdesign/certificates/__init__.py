"""Judging a covariance and its multipliers. Nothing here knows how they were found."""
