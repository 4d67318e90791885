"""Other libraries' CPU projectors, set up for one of our circular scans with cubic voxels.

Each function takes the operation's name, the scan and its input, and returns a `Peer`. None of these
libraries is needed: one that is missing raises ImportError.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Peer(NamedTuple):
    run: Callable[[], Any]
    threads: int
    version: str
    as_ours: Callable[[Any], Tensor] | None = None  # its result in our axes and units, where those are known


def astra(name: str, geometry: Any, grid: Any, data: Tensor) -> Peer:
    """Return ASTRA's `line_fanflat`, for pixels of unit size. Its y falls with the row."""
    import astra

    distances = geometry.source_to_center, geometry.source_to_detector - geometry.source_to_center
    scan = astra.create_proj_geom(
        "fanflat", geometry.bin_size, geometry.bins, geometry.angles.numpy(), *distances
    )
    operator = astra.OpTomo(astra.create_projector("line_fanflat", scan, astra.create_vol_geom(*grid.shape)))
    if name == "forward":
        image = data.flip(0).numpy()
        return Peer(lambda: operator.FP(image), 1, astra.__version__, torch.from_numpy)
    return Peer(
        lambda: operator.BP(data.numpy()), 1, astra.__version__, lambda x: torch.from_numpy(x).flip(0)
    )


def rtk(name: str, geometry: Any, grid: Any, data: Tensor) -> Peer:
    """Return RTK's Joseph projectors or its FDK. Its orbit is about its y, and its z is our -y."""
    from importlib.metadata import version

    import itk

    release, Image, forward = version("itk-rtk"), itk.Image[itk.F, 3], name == "forward"
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    orbit = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for angle in geometry.angles.rad2deg().tolist():
        orbit.AddProjection(geometry.source_to_center, geometry.source_to_detector, angle)

    def image(values: Tensor, is_volume: bool) -> Any:
        values = values.transpose(0, 1).flip(0) if is_volume else values
        result, spacing = (
            itk.image_from_array(values.contiguous().numpy()),
            grid.spacing[0] if is_volume else geometry.bin_size,
        )
        result.SetSpacing([spacing] * 3)
        result.SetOrigin([-(n - 1) / 2 * spacing for n in reversed(values.shape)])
        return result

    kind = {
        "forward": itk.RTK.JosephForwardProjectionImageFilter[Image, Image],
        "adjoint": itk.RTK.JosephBackProjectionImageFilter[Image, Image],
        "FBP": itk.RTK.FDKConeBeamReconstructionFilter[Image],
    }[name]
    given = image(data, forward)

    def run() -> Tensor:
        step = kind.New()
        step.SetInput(0, image(torch.zeros(geometry.shape if forward else grid.shape), not forward))
        step.SetInput(1, given)
        step.SetGeometry(orbit)
        step.Update()
        return torch.from_numpy(itk.array_from_image(step.GetOutput()))

    return Peer(run, torch.get_num_threads(), release, lambda x: x if forward else x.flip(0).transpose(0, 1))


def mbirtorch(name: str, geometry: Any, grid: Any, data: Tensor) -> Peer:
    """Return mbirtorch's voxel-driven pair with its defaults: compiled, and with no corners."""
    import mbirtorch

    angles, distances = geometry.angles.numpy(), (geometry.source_to_detector, geometry.source_to_center)
    model = mbirtorch.ConeBeamModel(geometry.shape, angles, *distances)
    model.set_params(delta_det_channel=geometry.bin_size, delta_det_row=geometry.row_size, verbose=0)
    model.set_params(recon_shape=(*grid.shape[1:], grid.shape[0]), delta_voxel=grid.spacing[0])
    function = model.forward_project if name == "forward" else model.back_project
    values = np.ascontiguousarray(data.permute(1, 2, 0) if name == "forward" else data)
    function(values)
    return Peer(lambda: function(values), torch.get_num_threads(), mbirtorch.__version__)


def diffct(name: str, geometry: Any, grid: Any, data: Tensor) -> Peer:
    """Return diffct's Siddon pair, in its portable backend."""
    import diffct

    distances = geometry.source_to_center, geometry.source_to_detector
    path = diffct.circular_trajectory_3d(len(geometry), *distances, device="cpu")
    spacings = {"detector_spacing": geometry.bin_size, "voxel_spacing": grid.spacing[0]}
    A = diffct.Projector(path, grid.shape, (geometry.bins, geometry.rows), backend="torch", **spacings)
    function, values = (A.project, data) if name == "forward" else (A.backproject, data.mT.contiguous())
    return Peer(lambda: function(values), torch.get_num_threads(), diffct.__version__)
