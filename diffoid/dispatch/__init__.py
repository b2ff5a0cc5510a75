"""The dispatch layer, its result and its back ends."""
