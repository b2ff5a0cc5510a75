"""Simulation, tuning, forecasters and sensitivities."""
