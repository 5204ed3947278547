"""The validated question: residualising, blocks, and the constraints in each block."""
