"""Training on PyTorch Lightning. Inference imports none of this."""

from ctlearn.data.simulated import Batch
from ctlearn.training.config import TrainingConfig
from ctlearn.training.datamodule import SimulatedDataModule
from ctlearn.training.measured import MeasuredDataModule
from ctlearn.training.module import ReconstructionModule
from ctlearn.training.optimizers import Muon
from ctlearn.training.phases import training_phases
from ctlearn.training.phases.base import ImagePhase, Phase

__all__ = [
    "Batch",
    "ImagePhase",
    "MeasuredDataModule",
    "Muon",
    "Phase",
    "ReconstructionModule",
    "SimulatedDataModule",
    "TrainingConfig",
    "training_phases",
]
