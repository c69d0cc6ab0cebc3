from .attention import alertness as alertness
from .bids import write_bids as write_bids
from .imagery import meg_imagery as meg_imagery
from .necker import necker_eeg as necker_eeg
from .stimuli import necker_cube as necker_cube
from .stimuli import presentation_schedule as presentation_schedule
from .switch import meg_switch as meg_switch
