"""Speed, memory, efficiency and the paper's tables. Run ``python -m benchmarks --help``."""
