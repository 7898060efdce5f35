"""What a function is: Fn's objects, the files that describe them, and the spec that the agent runs."""
