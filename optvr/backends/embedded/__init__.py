"""Files, frames and relations on the DuckDB that is embedded in the process."""
