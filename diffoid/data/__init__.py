"""Time series, weather and the built-in cases."""
