"""OpenDSS scripts, with a node for each conductor."""
