"""The routes: parse, decide, hand over."""
