"""``python -m conicdesign``."""

from conicdesign.cli import main

main()
