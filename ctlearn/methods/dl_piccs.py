"""DL-PICCS (Zhang, Li and Chen, Med. Phys. 48:5765, 2021)."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from torch import Tensor, nn

from ctlearn.errors import choice, count, flag, number, positive
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.informed import InformedRefiner, data_correction
from ctlearn.methods.common.initial import fbp_for
from ctlearn.methods.common.options import follows, refuse_beside
from ctlearn.methods.common.penalised import solve
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import fbp_image
from ctlearn.nets.layers import smooth
from ctlearn.nets.registry import build
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.noise import with_dose

_RELAXATION = 3.5  # of the last correction, since its damping and its smoothing leave out most of a lesion


@register("dl_piccs")
class DLPICCS(LearnedMethod):
    """The method `dl_piccs` is DL-PICCS: a U-Net prior (U1), then PICCS, then a denoiser (U2).

    Its stages are `fbp`, `u1`, `piccs` and `u2`, and also `tv` if it starts from that.

    Args:
        start: The input of U1: a quick "tv" image, or "fbp" as in the paper.
        rounds: How often U1 and PICCS are repeated, each time with a U1 of its own.
        unrolled: Whether training ends with all networks together, through PICCS. The paper's does not.
        u1: The first network: the U-Net's arguments, a registered name with its arguments, or an `nn.Module`.
        u2: The second network, likewise.
        alpha: The prior's share of the PICCS penalty, from 0 to 1.
        strength: The relative weight of the PICCS penalty.
        iterations: The iterations of PICCS.
        start_strength: The `strength` of the initial TV image.
        start_iterations: The iterations of the initial TV image.
        informed: Whether the U-Nets also see the local noise level and a data-consistency correction. That is
            the default, except with `start="fbp"`. Named networks and modules see the image alone.
        restore: How much an informed U2 gives back, in soft tissue, of what the scan shows and it removed.
            That keeps the contrast of small lesions, and adds noise. It is 1 by default, and 0 errs least.
        repeats: How often an informed U2 is applied again, to a mirror image of its own result and of that
            result's residual. The results are averaged. It is 1 by default.

    >>> import ctlearn as ct
    >>> method = ct.create("dl_piccs", u1={"width": 8})  # untrained; ct.load("dl_piccs") is pretrained
    >>> list(method.reconstruct(ct.data.example_scan(views=20)).stages)
    ['fbp', 'tv', 'u1', 'piccs', 'u2']
    """

    working_copies = (20, 5)  # PICCS's
    slice_context = 0

    def __init__(
        self,
        start: str = "tv",
        rounds: int = 1,
        unrolled: bool = True,
        u1: Mapping[str, Any] | nn.Module = {},
        u2: Mapping[str, Any] | nn.Module = {},
        alpha: float = 0.71,
        strength: float = 1.0,
        iterations: int = 10,
        start_strength: float = 1.0,
        start_iterations: int = 12,
        informed: bool | None = None,
        restore: float | None = None,
        repeats: int | None = None,
    ) -> None:
        super().__init__()
        self.start = choice("start", start, ("fbp", "tv"))
        self.unrolled = flag("unrolled", unrolled)
        self.needs = Needs(whole_projections=start == "fbp", long_object=False)
        self.informed = informed = follows("informed", informed, start != "fbp", "start=fbp")
        self.u1: Any = nn.ModuleList(
            _refiner(deepcopy(u1) if k else u1, 24, informed) for k in range(count("rounds", rounds))
        )
        self.u2: Any = _refiner(u2, 16, informed)
        self.alpha, self.strength = number("alpha", alpha, 0, 1), positive("strength", strength)
        can_repeat = isinstance(self.u2, InformedRefiner)
        if not informed:
            refuse_beside("networks that are not informed", restore=restore)
        if not can_repeat:
            refuse_beside("a U2 that is not informed", repeats=repeats)
        self.restore = float(informed) if restore is None else number("restore", restore, 0, 2)
        self.repeats = int(can_repeat) if repeats is None else count("repeats", repeats, low=0)
        self.iterations = count("iterations", iterations)
        self.start_strength = positive("start_strength", start_strength)
        self.start_iterations = count("start_iterations", start_iterations)

    def forward(self, scan: Scan) -> Reconstruction:
        return in_batches(self._chain, scan)

    def initial_estimate(self, scan: Scan) -> Tensor:
        if self.start == "fbp":
            return fbp_image(scan)
        return solve(scan, strength=self.start_strength, iterations=self.start_iterations).image

    def data_consistency(self, scan: Scan, prior: Tensor) -> Tensor:
        options: dict[str, Any] = {
            "alpha": self.alpha,
            "strength": self.strength,
            "iterations": self.iterations,
        }
        return solve(scan, prior, monotone=not self.unrolled, **options).image

    def image_after(self, rounds: int, scan: Scan) -> Tensor:
        """Return the image after that many rounds, which the next network is fed."""
        image = self.initial_estimate(scan)
        for network in list(self.u1)[:rounds]:
            image = self.data_consistency(scan, network(image, scan))
        return image

    def denoise(self, image: Tensor, scan: Scan) -> Tensor:
        """Return the mean of what U2 makes of the result of PICCS, in each of its calls."""
        total = image = self.u2(image, scan)
        for k in range(1, self.repeats + 1):
            image = self.u2.repeat(image, scan, k, self.residual(image, scan))
            total = total + image
        return total / (self.repeats + 1)

    def residual(self, image: Tensor, scan: Scan) -> Tensor:
        """Return the data's correction of one of U2's results. No PICCS follows, so it is solved further."""
        return data_correction(image, with_dose(scan), iterations=4)

    def _chain(self, scan: Scan) -> Reconstruction:
        stages = {}
        fbp = None if self.start == "fbp" else fbp_for(scan)
        if fbp is not None:  # only for show, and the solvers take geometries that FBP does not
            stages["fbp"] = fbp(scan.sinogram)
        image = stages[self.start] = self.initial_estimate(scan)
        dosed = with_dose(scan) if self.informed else scan
        for network in self.u1:
            stages["u1"] = network(image, dosed)
            image = stages["piccs"] = self.data_consistency(scan, stages["u1"])
        image = self.denoise(image, dosed)
        if self.informed and self.restore:
            image = image + self.restore * _lost_contrast(image, self.residual(image, dosed), scan.water)
        stages["u2"] = image
        return Reconstruction(image, scan, stages)


def _lost_contrast(image: Tensor, correction: Tensor, water: float) -> Tensor:
    """Return the data's correction without its finest noise, within 200 to 300 HU of water.

    A network that minimises the squared error shrinks a faint lesion along with the noise that resembles it.
    """
    correction = smooth(smooth(correction.flatten(0, -3), 5), 3)
    broad = smooth(correction, 21)  # Only finer detail was damped, so only that is amplified.
    soft = 3 - 10 * (smooth(image.flatten(0, -3), 3) / water - 1).abs()
    return ((broad + _RELAXATION * (correction - broad)) * soft.clamp(0, 1)).reshape(image.shape)


def _refiner(spec: Any, width: int, informed: bool) -> Refiner:
    """A checkpoint stores `spec` as given, so these defaults and UNet's are part of its format."""
    ours = isinstance(spec, Mapping) and spec.get("name", "unet") == "unet"
    if isinstance(spec, Mapping) and informed and "name" not in spec:
        return InformedRefiner(**{"width": 48, "widest": 96, "fold": 2, **spec})
    return Refiner(build({"width": width, **spec} if ours else spec))
