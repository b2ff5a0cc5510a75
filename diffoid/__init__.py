"""Differentiable CVaR dispatch of rooftop solar inverters on the real AC network."""

import lazy_loader

# __init__.pyi lists the public names. Each is imported on first use, as torch takes seconds.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
