"""Even tails for skewed residuals, where the two arms' skews do not cancel."""
