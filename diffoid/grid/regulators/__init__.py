"""Regulators, tap changers and switched capacitors, and where they settle."""
