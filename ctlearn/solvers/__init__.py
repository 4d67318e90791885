"""Iterative solvers: functions of operators and tensors."""

from ctlearn.solvers.admm import admm
from ctlearn.solvers.cgls import cgls
from ctlearn.solvers.framelet import framelet
from ctlearn.solvers.piccs import piccs
from ctlearn.solvers.sirt import sirt

__all__ = ["admm", "cgls", "framelet", "piccs", "sirt"]
