"""Register the prior, subtract its background from the local scan, and reconstruct what is left."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ctlearn.data.channels import mean_scan
from ctlearn.devices import on_host
from ctlearn.errors import InputError, about, call, flag
from ctlearn.geometry import Grid, grid_from_dict
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.initial import fbp_for
from ctlearn.methods.common.loading import load
from ctlearn.methods.common.preparation import NOTHING
from ctlearn.methods.common.prior import LazyPrior, read_prior
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import FilteredBackProjection
from ctlearn.methods.voi import coverage, pose
from ctlearn.methods.voi.bias import KnownRegion, offset_from_prior
from ctlearn.methods.voi.compensation import LocalReconstruction, isolate, subtract_background
from ctlearn.methods.voi.prior import Prior
from ctlearn.methods.voi.refine import Match, match, refine
from ctlearn.methods.voi.surface import match_surface
from ctlearn.methods.wiener import sharpener
from ctlearn.operators import FBP
from ctlearn.physics import Reconstruction, Scan, Volume

_POOR_MISMATCH = 0.3
_POOR_DISTANCE = 2.0  # mm, of landmarks or a surface
_MARGIN = 4  # voxels
_ODD_SCALE = 0.02


@register("voi")
class VolumeOfInterest(Method):
    """The method `voi` reconstructs a fine volume of interest from a truncated scan and a coarse prior.

    It registers the prior to the local scan, and subtracts the projection of everything outside the volume of
    interest. docs/micro-ct.md has the details.

    Args:
        prior: The whole patient at a low resolution: a global `Scan`, a `Volume` or the path of either.
        voi: The grid to reconstruct on, in the local scanner's frame. By default it is the scan's.
        transform: The initial pose: a 4 × 4 matrix from the local scanner's (x, y, z, 1) to the prior's mm.
        landmarks: In its place, rows of (x, y, z) in the local scanner and then in the prior, in mm.
        surface: An optical scan of the skin to register by: rows of (x, y, z) in the local scanner, in mm.
        refine: Whether the pose, scale and gain are then fitted to the local scan.
        solver: The method for the compensated scan: its name, or a dict of its name and options.
        bias: How a constant error is found: from the "prior", or from a known region {center, radius, hu}.
        deblur: Sharpens the scan first: true, the focal spot's size in mm, or `deblur`'s options, whose
            `name` may be "wiener" or a checkpoint.

    >>> import ctlearn as ct
    >>> method = ct.load("voi", prior=ct.data.example_scan(), voi=ct.Grid((24, 24), 2.0), refine=False)
    >>> image = method.reconstruct(ct.data.example_scan(truncation=0.5)).image
    >>> round(image[0, 8:16, 8:16].mean().item(), 3)  # water, in 1/mm
    0.019
    """

    needs = dataclasses.replace(NOTHING, channels=True)  # its prior accounts for the outside

    @on_host
    def __init__(
        self,
        prior: Any,
        voi: Grid | Mapping[str, Any] | None = None,
        transform: Any = None,
        landmarks: Any = None,
        surface: Any = None,
        refine: bool = True,
        solver: str | Mapping[str, Any] = "fbp",
        bias: str | Mapping[str, Any] | None = None,
        deblur: bool | float | Mapping[str, Any] = False,
    ) -> None:
        super().__init__()
        flag("refine", refine)
        if transform is not None and landmarks is not None:
            raise InputError("transform and landmarks both give the first pose. Leave one out.")
        if not (bias is None or isinstance(bias, Mapping) or (isinstance(bias, str) and bias == "prior")):
            raise InputError(f"bias is prior or {{center: [x, y, z], radius: 2, hu: 0}}, but is {bias!r}.")
        self.voi = voi if voi is None or isinstance(voi, Grid) else grid_from_dict(voi)
        self.transform = None if transform is None else pose.as_transform(transform)
        self.landmarks = None if landmarks is None else pose.as_table("landmarks", landmarks)
        self.surface = None if surface is None else pose.as_table("surface", surface)
        self.bias = call("known region", KnownRegion, bias) if isinstance(bias, Mapping) else bias
        self.refine, self.solver, self.deblur = refine, _solver(solver), sharpener(deblur)
        given = read_prior(prior)
        if not isinstance(given, Scan | Volume):
            raise InputError(
                f"prior is a global Scan, a Volume or the path of either, but is {type(prior).__name__}. "
                "Wrap an array of HU as Volume(hu, spacing)."
            )
        if isinstance(given, Volume):
            given = Volume(given.hu.detach().cpu().clamp_min(-1000), affine=given.affine, source=given.source)
        self._prior = LazyPrior(given, may_be_truncated=bias is not None)
        # Two scans with nothing else to place them are taken to come from one scanner.
        self._global_placement = given.placement if isinstance(given, Scan) else None
        self._has_patient_frame = not isinstance(given, Scan) or given.placement is not None

    @property
    def prior(self) -> Volume:
        """The prior, in HU."""
        return self._prior.get()  # type: ignore[no-any-return]

    @on_host
    def forward(self, scan: Scan) -> Reconstruction:
        with about("voi"):
            scan = scan.replace(grid=self.voi or scan.grid)
        beam, grid, device = scan.geometry, scan.grid, scan.sinogram.device
        self._prior.get(device)
        seen = coverage.seen_part(beam, grid)
        center = torch.tensor(grid.center[::-1], dtype=torch.float64)
        # Channels, and 3D scans in a batch, share one place. The slices of a 2D stack follow each other.
        slices = math.prod(scan.leading[scan.spectrum is not None :]) if beam.ndim == 2 else 1
        transform, info = self._register(scan, center, slices)
        scan = scan if self.deblur is None else self.deblur.sharpen(scan)

        backgrounds: list[tuple[Prior, float]] = []
        offsets: list[float] = []

        def one(batch: Scan) -> Reconstruction:
            prior = Prior.place(self.prior, transform, beam.ndim, len(backgrounds) % slices, device)
            gain = match(prior, beam, _water_lengths(batch)).gain if self.refine else 1.0
            backgrounds.append((prior, gain))
            image, stages = self._compensate(batch, prior, gain, seen)
            if self.bias is not None:
                offsets.append(self._offset(image[0].cpu(), stages["prior"][0].cpu(), scan, prior, seen))
                image, stages["compensated"] = image - offsets[-1] * seen.to(image), image
            return Reconstruction(image, batch, stages)

        result = in_batches(one, scan, size=1)
        info["gain"] = _one_or_all([gain for _, gain in backgrounds])
        if offsets:
            info["bias removed (HU)"] = _one_or_all([1000 * offset / scan.water for offset in offsets])
        frame = {key: uid for key, uid in self.prior.source.items() if key == "FrameOfReferenceUID"}
        placed = scan.replace(
            placement=pose.without_scale(transform, center, info["scale"]),
            source=(scan.source or self.prior.source) | frame,
        )
        return LocalReconstruction(result.image, placed, result.stages, info, backgrounds)

    def _register(self, scan: Scan, center: Tensor, slices: int) -> tuple[Tensor, dict[str, Any]]:
        """Return the transform, found from the middle slice of a stack, and what to report of it.

        Energy channels are corrected for water and averaged. In a soft channel alone, bone stands out far
        more than in the prior, which would pass for another scale and for a poor match.
        """
        beam, middle = scan.geometry, slices // 2
        transform, info = self._first_pose(scan, slices)
        if self.surface is not None:
            prior = Prior.place(self.prior, transform, beam.ndim, middle)
            motion, info["surface distance (mm)"] = match_surface(
                prior, pose.as_points(self.surface, beam.ndim), center
            )
            transform = transform @ pose.as_4x4(motion)
        for name in ("landmark", "surface"):
            distance = info.get(f"{name} distance (mm)", 0)
            if distance > _POOR_DISTANCE:
                warnings.warn(
                    f"The {name} points match the prior poorly: they stay {distance:.1f} mm off. Check that "
                    "they are in mm, with the axes in order.",
                    stacklevel=2,
                )
        prior = Prior.place(self.prior, transform, beam.ndim, middle, scan.sinogram.device)
        y = _water_lengths(mean_scan(scan), middle)
        coverage.require_overlap(prior, center, transform)
        if self.refine:
            motion = refine(prior, beam, y, center)
            prior, transform = prior.moved(motion), transform @ pose.as_4x4(motion)
            info |= pose.describe(motion, center)
        found = match(prior, beam, y)
        coverage.check_tissue(prior, beam, may_lack=self.bias is not None)
        self._check_match(found, prior.scale)
        return transform, {
            "transform": transform.tolist(),
            **info,
            "scale": prior.scale,
            "mismatch": found.mismatch,
        }

    def _first_pose(self, scan: Scan, slices: int) -> tuple[Tensor, dict[str, Any]]:
        ndim, info, given = scan.geometry.ndim, {}, self.transform
        if self.landmarks is not None:
            given, info["landmark distance (mm)"] = pose.fit_landmarks(self.landmarks, ndim)
        if given is not None and len(given) == 4:
            return given, info
        known = (
            scan.placement
            if self._has_patient_frame and scan.placement is not None
            else self._global_placement
        )
        if ndim == 3:
            if given is not None:
                raise InputError("transform is 3 × 3, but a 3D scan needs 4 × 4.")
            return torch.eye(4, dtype=torch.float64) if known is None else known, info
        frame = pose.slice_frame(self.prior)
        if slices != len(self.prior.hu) and (known is None or len(self.prior.hu) == 1):
            raise InputError(
                f"The scan has {slices} slices and the prior {len(self.prior.hu)}, so they cannot be paired. "
                "Give a prior of the same slices, or a 4 × 4 transform from (x, y, slice index) to LPS mm."
            )
        known = frame if known is None else known
        return known if given is None else frame @ pose.as_4x4(given, frame.inverse() @ known), info

    def _check_match(self, found: Match, scale: float) -> None:
        """Refuse a prior that the registration could not match. A pose that the user has fixed stands."""
        if found.mismatch > _POOR_MISMATCH:
            cause = (
                f"The prior matches the local scan poorly: the mismatch is {found.mismatch:.2f}, and a good "
                f"one is under {_POOR_MISMATCH}."
            )
            if self.refine:
                raise InputError(f"{cause} Check the prior, and give a better first pose.")
            warnings.warn(f"{cause} HU may be off. Set refine=true.", stacklevel=2)
        # If the prior's millimetres were the wrong ones, its line integrals would be off by the same factor.
        elif (
            self.refine and abs(scale - 1) > _ODD_SCALE and abs(found.gain - 1) < abs(found.gain * scale - 1)
        ):
            warnings.warn(
                f"The local scan's magnification seems off: its mm measure {scale:.3f} in the prior, so "
                "sizes and HU are wrong. Multiply its distance from source to centre by that.",
                stacklevel=2,
            )

    def _compensate(
        self, scan: Scan, prior: Prior, gain: float, seen: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return one image and its stages, with a leading axis of one."""
        beam, grid, y = scan.geometry, scan.grid, scan.sinogram
        seen = seen.to(y.device)
        if isinstance(self.solver, FilteredBackProjection):
            fbp, (rest, rim) = FBP(beam, grid, self.solver.filter), subtract_background(scan, prior, gain)
            image, uncompensated = fbp(rest) + rim, fbp(y)
        else:  # a solver's constraints hold only for the whole image, rim included
            image = self._solve(scan, prior, gain).to(y)
            plain = fbp_for(scan)
            uncompensated = self.solver.reconstruct(scan).image.to(y) if plain is None else plain(y)
        registered = prior.on(grid).to(y)[None] * scan.water
        return image.where(seen, registered), {"prior": registered, "uncompensated": uncompensated}

    def _solve(self, scan: Scan, prior: Prior, gain: float) -> Tensor:
        """Return the solver's image. It runs on a grid with a margin, which takes up the prior's errors."""
        grid = scan.grid
        known = self.solver.needs.constraints
        margin = 0 if known is not None and isinstance(known.support, Tensor) else _MARGIN
        wider = scan.replace(grid=grid.part([slice(-margin, n + margin) for n in grid.shape]))
        image = self.solver.reconstruct(isolate(wider, prior, gain, wider.field)).image
        return torch.nn.functional.pad(image, [-margin] * 2 * grid.ndim)

    def _offset(self, image: Tensor, registered: Tensor, scan: Scan, prior: Prior, seen: Tensor) -> float:
        if isinstance(self.bias, KnownRegion):
            return float(image[self.bias.mask(scan.grid, seen)].mean()) - scan.water * (
                1 + self.bias.hu / 1000
            )
        return offset_from_prior(image, registered, scan.grid, seen, float(prior.spacing.min()))


def _solver(solver: Any) -> Method:
    options = dict(solver) if isinstance(solver, Mapping) else {"name": solver}
    name = options.pop("name", "fbp")
    if not isinstance(name, str) or name == "voi":
        raise InputError(
            f"solver is another method, as sirt or {{name: sirt, iterations: 50}}, but is {solver!r}."
        )
    with about("solver"):
        return load(name, **options)


def _water_lengths(scan: Scan, index: int = 0) -> Tensor:
    """Return one of the scan's sinograms, in mm of water, on the CPU."""
    return scan.sinogram.detach().reshape(-1, *scan.geometry.shape)[index].float().cpu() / scan.water


def _one_or_all(values: list[float]) -> float | list[float]:
    return values[0] if len(values) == 1 else values
