"""What a measured scan needs before it is reconstructed. `read_scan` applies these by its options."""

from ctlearn.preprocessing.axis import find_offset
from ctlearn.preprocessing.counts import to_line_integrals

__all__ = ["find_offset", "to_line_integrals"]
