"""How many replicas a function should have: pure decisions, and the loop that applies them."""
