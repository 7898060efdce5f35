"""`breakpoint()` and debuggers in a served function. Only `hook` loads at an ordinary start."""
