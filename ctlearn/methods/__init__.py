"""The reconstruction methods, one module or folder each, named as users name them."""

from ctlearn.methods.common.base import LearnedMethod, Method
from ctlearn.methods.common.loading import load
from ctlearn.methods.common.registry import register

__all__ = ["LearnedMethod", "Method", "load", "register"]
