"""Tables, files and databases, each reduced to the same moments. Start at `opening.py`."""
