"""From exposures and event logs to a table of units, in SQL. Start at `units.py`."""
