from .errors import InputError as InputError
from .trials import Trials as Trials

__version__: str
