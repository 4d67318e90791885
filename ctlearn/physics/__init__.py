"""What is measured and how: Hounsfield units, dose and noise, volumes, scans and acquisitions."""

from ctlearn.physics.reconstruction import Reconstruction
from ctlearn.physics.scan import Scan
from ctlearn.physics.simulation.acquisition import Acquisition
from ctlearn.physics.spectrum import Spectrum
from ctlearn.physics.units import WATER, to_attenuation, to_hu
from ctlearn.physics.volume import Volume

__all__ = ["WATER", "Acquisition", "Reconstruction", "Scan", "Spectrum", "Volume", "to_attenuation", "to_hu"]
