"""Compare agents on identical data: describe a `Study`, `run` it, then `summarise` and `plot`."""

import lazy_loader

# The public names are in __init__.pyi. Each is imported on first use, which keeps start-up quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
