"""Scenarios, the surplus function and CVaR."""
