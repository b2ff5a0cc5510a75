"""The terms of the objective that are not smooth enough for a plain Newton step."""
