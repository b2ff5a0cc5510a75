"""Feeders, their readers and the power flow."""
