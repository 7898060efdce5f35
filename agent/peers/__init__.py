"""Several agents on one PostgreSQL, which does all the coordinating: there is no consensus here."""
