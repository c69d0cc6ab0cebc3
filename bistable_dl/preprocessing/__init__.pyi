from .alignment import euclidean_align as euclidean_align
from .ocular import remove_ocular as remove_ocular
from .scaling import scale_to_unit_range as scale_to_unit_range
