"""The dashboard: a page, and the routes that feed it."""
