"""Hierarchical Bayesian inference of pulsar braking indices.

The public interface is the names in `__init__.pyi`, which docs/api.md describes. Each is imported on first use, so
that the command line starts quickly.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
