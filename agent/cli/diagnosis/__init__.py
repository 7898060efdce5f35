"""Finding out what is wrong, with a function or with the machine, before the agent has to."""
