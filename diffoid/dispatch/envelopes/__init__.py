"""Operating envelopes: an export limit for each home, under the same CVaR loop as a dispatch."""
