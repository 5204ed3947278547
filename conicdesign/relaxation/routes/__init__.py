"""The ways to solve a block. Each only proposes a matrix and multipliers."""
