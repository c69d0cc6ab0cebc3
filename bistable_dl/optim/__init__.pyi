from .levenberg import LevenbergMarquardt as LevenbergMarquardt
from .levenberg import per_trial_jacobian as per_trial_jacobian
from .restarts.fit import fit_restarts as fit_restarts
from .restarts.outcome import RestartFit as RestartFit
from .scg import ScaledConjugateGradient as ScaledConjugateGradient
