"""Bayesian and maximum-likelihood designs for drug safety studies in health registers.

The public interface is the names in `__all__` here and in `bayesepi.simulation`.
"""

import lazy_loader

from bayesepi.version import __version__ as __version__

# The names are listed once, in __init__.pyi. Each is imported on first use, so that
# `import bayesepi` and `bayesepi --help` are instant.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
