"""Starting a function's process, for a handler of any style."""
