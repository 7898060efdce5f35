"""Functions as containers, on Docker or on anything that speaks its API."""
