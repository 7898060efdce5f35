"""Functions as local processes. They run as the agent's user, and nothing isolates them."""
