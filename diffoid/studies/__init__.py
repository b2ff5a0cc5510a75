"""One function for each command, from inputs to a result object with pandas tables."""
