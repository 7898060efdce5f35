"""The apps, functions and triggers that the agent knows: those deployed to it, and those from a PATH."""
