"""Quantitative microwave imaging. The public names are listed in __init__.pyi."""

import lazy_loader

# Each is imported on first use, so that `napari-microwave --help` loads neither SciPy nor Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
