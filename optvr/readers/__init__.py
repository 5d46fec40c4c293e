"""Tables read from the files that people have: bytes to text to cells to typed columns."""
