"""Dual-Net (Han, Wu, Kim and Li): low-dose interior tomography."""

from ctlearn.methods.dual_net.method import DualNet

__all__ = ["DualNet"]
