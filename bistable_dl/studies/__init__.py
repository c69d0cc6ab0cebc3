"""Studies: recordings, and the settings that turn them into trials. None imports torch."""

import lazy_loader

# Enters the built-in studies in the table that recipes are rebuilt from, however base is imported.
from bistable_dl.studies.datasets import registry as registry

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
