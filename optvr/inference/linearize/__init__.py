"""f and its slopes at given means, in float64 and, where that is not enough, exactly."""
