"""The text of a script, taken apart and checked before OpenDSS sees any of it."""
