"""The effect among the units that had entered by each date."""
