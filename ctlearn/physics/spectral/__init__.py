"""Attenuation that depends on energy: materials, phantoms and the model of a polychromatic scan."""

from ctlearn.physics.spectral.materials import attenuation, bases, components
from ctlearn.physics.spectral.model import SpectralModel, log_likelihood
from ctlearn.physics.spectral.phantom import Phantom, catphan

__all__ = [
    "Phantom",
    "SpectralModel",
    "attenuation",
    "bases",
    "catphan",
    "components",
    "log_likelihood",
]
