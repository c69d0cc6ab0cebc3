"""Signal processing on arrays: filters, ocular correction, ICA, scaling, epoching, alignment."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from bistable_dl.preprocessing.alignment import euclidean_align as euclidean_align
    from bistable_dl.preprocessing.ocular import remove_ocular as remove_ocular
    from bistable_dl.preprocessing.scaling import scale_to_unit_range as scale_to_unit_range

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "alignment": ["euclidean_align"],
        "ocular": ["remove_ocular"],
        "scaling": ["scale_to_unit_range"],
    },
)
