"""The device that a command uses."""

from ctlearn.inference.processes import choose_device

__all__ = ["choose_device"]
