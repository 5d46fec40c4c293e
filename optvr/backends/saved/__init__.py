"""Saved moments: the query whose result describes itself, and that result as a source."""
