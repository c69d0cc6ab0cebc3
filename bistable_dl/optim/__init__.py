"""Second-order optimizers, and the fast path that trains the RMS networks."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from bistable_dl.optim.levenberg import LevenbergMarquardt as LevenbergMarquardt
    from bistable_dl.optim.levenberg import per_trial_jacobian as per_trial_jacobian
    from bistable_dl.optim.outcome import RestartFit as RestartFit
    from bistable_dl.optim.restarts import fit_restarts as fit_restarts
    from bistable_dl.optim.scg import ScaledConjugateGradient as ScaledConjugateGradient

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "levenberg": ["LevenbergMarquardt", "per_trial_jacobian"],
        "outcome": ["RestartFit"],
        "restarts": ["fit_restarts"],
        "scg": ["ScaledConjugateGradient"],
    },
)
