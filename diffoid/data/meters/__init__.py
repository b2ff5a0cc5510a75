"""From tables to the power of each inverter and load."""
