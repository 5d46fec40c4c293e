"""From moments to estimates. Nothing here reads a table or knows a particular metric."""
