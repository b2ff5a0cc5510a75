"""Jacobians and sweeps."""
