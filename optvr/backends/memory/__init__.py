"""pandas, polars and Arrow tables, reduced in place."""
