"""The phases in which `ctlearn-train` trains each method."""

from functools import partial, singledispatch

from torch import nn

from ctlearn.methods import LearnedMethod
from ctlearn.methods.deblur import Deblur
from ctlearn.methods.dl_piccs import DLPICCS
from ctlearn.methods.dual_net import DualNet
from ctlearn.methods.fbp import fbp_image
from ctlearn.methods.noise2inverse import Noise2Inverse
from ctlearn.methods.red_cnn import Denoiser
from ctlearn.methods.unet import PostProcessing
from ctlearn.methods.universal import Universal
from ctlearn.methods.vsr import VSR
from ctlearn.methods.wnet import WNet
from ctlearn.training.config import TrainingConfig
from ctlearn.training.phases import dl_piccs, vsr
from ctlearn.training.phases.base import ImagePhase, Phase
from ctlearn.training.phases.deblur import DeblurPhase
from ctlearn.training.phases.denoising import DenoisingPhase, Noise2InversePhase
from ctlearn.training.phases.interior import CascadePhase, DualNetPhase, InformedPhase, OutlinePhase
from ctlearn.training.phases.universal import UniversalPhase


@singledispatch
def training_phases(method: LearnedMethod, config: TrainingConfig) -> list[Phase]:
    """Return the phases in which `ctlearn-train` trains a method. By default, one phase trains end to end.

    Give a method of your own other phases with `@training_phases.register(MyMethod)`.

    Args:
        method: The learned method, with its `acquisition` set.
        config: The loss, optimiser, schedule and batch sizes.

    >>> import ctlearn as ct
    >>> phases = ct.training.training_phases(ct.load("dl_piccs"), ct.training.TrainingConfig())
    >>> [phase.name for phase in phases]
    ['u1', 'u2', 'unrolled']
    """
    return [Phase(method, method.name, method, config)]


@training_phases.register
def _unet(method: PostProcessing, config: TrainingConfig) -> list[Phase]:
    if method.acquisition.truncation.high and method.acquisition.grid.ndim == 2:
        return [CascadePhase(method, "unet", {"image": method.refiner}, method.filter, config=config)]
    fbp = partial(fbp_image, filter=method.filter)
    return [ImagePhase(method, "unet", method.refiner, fbp, last=True, config=config)]


@training_phases.register
def _wnet(method: WNet, config: TrainingConfig) -> list[Phase]:
    if method.informed:
        return [InformedPhase(method, "wnet", method, config)]
    return [CascadePhase(method, "wnet", {"first": method.first, "image": method.second}, config=config)]


@training_phases.register
def _dual_net(method: DualNet, config: TrainingConfig) -> list[Phase]:
    if method.informed:
        fine = nn.ModuleList([method.projection, *[method.image] * method.refine])
        phases: list[Phase] = [InformedPhase(method, "dual_net", fine, config, budget=2)]
        if method.acquisition.truncation.high:
            phases.insert(0, OutlinePhase(method, "outline", method.outline, config))
        return phases
    return [DualNetPhase(method, "dual_net", method if method.refine else method.projection, config)]


@training_phases.register
def _universal(method: Universal, config: TrainingConfig) -> list[Phase]:
    return [UniversalPhase(method, "universal", method, config)]


@training_phases.register
def _noise2inverse(method: Noise2Inverse, config: TrainingConfig) -> list[Phase]:
    return [Noise2InversePhase(method, config)]


@training_phases.register
def _denoiser(method: Denoiser, config: TrainingConfig) -> list[Phase]:
    return [DenoisingPhase(method, config)]


@training_phases.register
def _deblur(method: Deblur, config: TrainingConfig) -> list[Phase]:
    return [DeblurPhase(method, "deblur", method, config)]


training_phases.register(DLPICCS, dl_piccs.phases)
training_phases.register(VSR, vsr.phases)
