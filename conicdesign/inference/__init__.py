"""Instruments, estimates and randomisation tests."""
