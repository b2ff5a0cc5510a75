"""Limits that depend on the plan: the CVaR of voltages and loadings, and ratings."""
