"""Limits that depend on the plan: the CVaR of voltages and loadings, ratings, and live taps."""
