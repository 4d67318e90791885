"""VSR-Net within ADMM, then RFCAN. It follows the description of Li, Niu, Wang et al. (arXiv:2403.12331)."""

from ctlearn.methods.vsr.method import VSR

__all__ = ["VSR"]
