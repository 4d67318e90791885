"""One network for any scanner, between data-consistency steps, from a coarse grid to the full one."""

from ctlearn.methods.universal.method import Universal

__all__ = ["Universal"]
