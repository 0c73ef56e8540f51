"""Inflated, deflated and truncated count models in JAX."""

import lazy_loader as _lazy_loader

__version__ = "0.3.0"

# The public names stand in __init__.pyi. Each loads on first use, so the command line's help needs no JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
