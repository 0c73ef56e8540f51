"""Where names meet arrays."""

import lazy_loader

# `zkjax.plot` is looked up as an attribute of this package.
__getattr__ = lazy_loader.attach(__name__, ["plot"])[0]
