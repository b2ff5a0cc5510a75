"""Commands, tables and plots."""
