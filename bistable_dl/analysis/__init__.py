"""ERPs, wavelet spectra, alertness and nonlinear association, on arrays or ``Trials``."""

import lazy_loader

# No module shares a name with an export, since importing it would hide the function.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
