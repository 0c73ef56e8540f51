"""From what users bring to one checked `Dataset`. No JAX."""

import lazy_loader

# `zkjax.datasets` is looked up as an attribute of this package.
__getattr__ = lazy_loader.attach(__name__, ["datasets"])[0]
