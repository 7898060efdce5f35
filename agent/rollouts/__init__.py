"""Changing functions safely: check the new revisions, switch to them, and remove what is no longer used."""
