"""The commands of Fn's official package, at its import paths."""
