"""Numbers about functions: reading them from replicas, and keeping those that queries ask for."""
