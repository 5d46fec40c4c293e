"""What has to be learnt from the rows before they can be reduced: caps and quantiles."""
