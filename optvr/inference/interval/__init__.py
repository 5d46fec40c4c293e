"""Intervals and p-values, from the test of each value that an effect might have."""
