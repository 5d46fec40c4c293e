"""What every other part builds on. Nothing here imports the rest of optvr."""
