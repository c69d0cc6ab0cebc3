from .discovery import find_sources as find_sources
from .reading import recording_from_mne as recording_from_mne
from .recording import ReadOptions as ReadOptions
from .recording import Recording as Recording
from .recording import Source as Source
