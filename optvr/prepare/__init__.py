"""What has to be done to the rows before they can be reduced to moments."""
