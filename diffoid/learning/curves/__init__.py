"""Tuning local control: its settings as parameters within a range, and their descent."""
