"""From what is known beforehand to a forecast and its scenarios."""
