"""Plain datasets: patients, their split and cache, phantoms, and the scans that are simulated of them."""

from ctlearn.data.patients import Patients
from ctlearn.data.phantoms import Phantom, example_scan
from ctlearn.data.simulated import Batch, TrainingDataset

__all__ = ["Batch", "Patients", "Phantom", "TrainingDataset", "example_scan"]
