"""The "torch" back end: a batched primal-dual interior-point method."""
