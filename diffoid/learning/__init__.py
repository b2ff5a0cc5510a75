"""Forecasters, and the tuning, training and calibration of policies."""
