"""ERPs, wavelet spectra, alertness and nonlinear association, on arrays or ``Trials``."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from bistable_dl.analysis.attention import alertness as alertness
    from bistable_dl.analysis.correlation_ratio import h2 as h2
    from bistable_dl.analysis.coupling import association as association
    from bistable_dl.analysis.coupling import class_association as class_association
    from bistable_dl.analysis.coupling import sliding_association as sliding_association
    from bistable_dl.analysis.evoked import erp as erp
    from bistable_dl.analysis.interface import alertness_index as alertness_index
    from bistable_dl.analysis.time_frequency import spectra as spectra

# No module shares a name with an export, since importing it would hide the function.
__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "attention": ["alertness"],
        "correlation_ratio": ["h2"],
        "coupling": ["association", "class_association", "sliding_association"],
        "evoked": ["erp"],
        "interface": ["alertness_index"],
        "time_frequency": ["spectra"],
    },
)
