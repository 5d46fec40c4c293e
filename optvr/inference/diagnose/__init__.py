"""Warnings on each comparison, and checks on the experiment as a whole."""
