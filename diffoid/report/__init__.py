"""A study's result as text, CSV, JSON, plots and HTML."""
