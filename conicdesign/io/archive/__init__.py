"""A design in one file that can be opened and audited years later."""
