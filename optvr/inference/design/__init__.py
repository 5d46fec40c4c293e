"""Which rows each comparison uses, and their moments as arrays."""
