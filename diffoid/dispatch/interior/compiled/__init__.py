"""Compiled twins of the arithmetic in an iteration. The method itself is in `method` alone."""
