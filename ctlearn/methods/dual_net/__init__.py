"""Dual-Net (Han, Wu, Kim and Li): low-dose interior tomography with a network on either side of FBP."""

from ctlearn.methods.dual_net.method import DualNet

__all__ = ["DualNet"]
