"""A request as SQL, and the rows that the SQL returns as a scan."""
