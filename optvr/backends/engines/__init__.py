"""The engines that run the SQL: embedded DuckDB, warehouses and Spark; and saved results."""
