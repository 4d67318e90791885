"""The reconstruction methods, one module or folder each, named as users name them."""

from ctlearn.methods.common.base import LearnedMethod, Method
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.loading import load, save
from ctlearn.methods.common.preparation import Needs, prepare
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.common.registry import create, register

__all__ = [
    "LearnedMethod",
    "Method",
    "Needs",
    "Refiner",
    "create",
    "in_batches",
    "load",
    "prepare",
    "register",
    "save",
]
