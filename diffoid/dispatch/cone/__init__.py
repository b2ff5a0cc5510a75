"""The cvxpylayers back end: a small cone program, solved again until its local models agree."""
