"""What a policy costs: steps → policy → controls → outcome → scores."""
