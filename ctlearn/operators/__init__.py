"""The differentiable linear operators of CT. They take any leading dimensions, on any device."""

from ctlearn.operators.fbp.layer import FBP
from ctlearn.operators.projector import Projector

__all__ = ["FBP", "Projector"]
