"""Other libraries' GPU operators, set up for a full turn with a flat detector and voxels of unit size.

Each function takes the operation's name, the scan and its input as ctlearn has it, a batch. It returns a
function that runs the operation, or None if the library lacks it. A missing library raises ImportError.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

import ctlearn as ct

Beam = ct.FanBeam | ct.ConeBeam
Run = Callable[[], Tensor] | None


def torchtomo(name: str, beam: Beam, grid: ct.Grid, data: Tensor, approximate: bool = False) -> Run:
    """Return torchtomo's exact fan beam, or its texture kernels. It measures lengths in half widths."""
    from torchtomo import FanBeam

    if grid.ndim == 3:
        return None
    A = FanBeam(
        img_size=grid.shape[0],
        n_angles=len(beam),
        n_det=beam.bins,
        src_dist=beam.source_to_center,
        det_dist=beam.source_to_detector - beam.source_to_center,
        det_spacing=beam.bin_size,
        circle=False,
        backend="auto",
        approximate=approximate,
    ).to(data.device)
    if data.is_cuda and A.backend != "cuda":
        raise ImportError("torchtomo finds no NVRTC, and would run in plain torch")
    return partial({"forward": A, "adjoint": A.adjoint, "FBP": A.fbp}[name], data[:, None])


def astra(name: str, beam: Beam, grid: ct.Grid, data: Tensor) -> Run:
    """Return ASTRA's cone beam. Its projections are (row, view, bin)."""
    import astra

    if grid.ndim == 2:
        return None
    distances = beam.source_to_center, beam.source_to_detector - beam.source_to_center
    panel = beam.bin_size, beam.row_size, beam.rows, beam.bins
    scan = astra.create_proj_geom("cone", *panel, beam.angles.numpy(), *distances)
    box = astra.create_vol_geom(grid.shape[1], grid.shape[2], grid.shape[0])
    if name == "forward":
        volume, sinogram = data[0], data.new_empty(beam.rows, len(beam), beam.bins)
    else:
        volume, sinogram = data.new_empty(grid.shape), data[0].transpose(0, 1).contiguous()
    if not data.is_cuda:
        raise ImportError("ASTRA's cone beam needs a GPU")

    if name == "FBP":
        config = astra.astra_dict("FDK_CUDA")
        config["ProjectionDataId"] = astra.data3d.link("-sino", scan, sinogram)
        config["ReconstructionDataId"] = astra.data3d.link("-vol", box, volume)
        step = partial(astra.algorithm.run, astra.algorithm.create(config))
    elif name == "forward":
        step = partial(
            astra.projector3d.direct_FP, astra.create_projector("cuda3d", scan, box), volume, out=sinogram
        )
    else:
        step = partial(
            astra.projector3d.direct_BP, astra.create_projector("cuda3d", scan, box), sinogram, out=volume
        )

    def run() -> Tensor:
        step()
        return sinogram if name == "forward" else volume

    return run


def leap(name: str, beam: Beam, grid: ct.Grid, data: Tensor) -> Run:
    """Return LEAP's matched pair or its FBP. It takes a batch of slices as the rows of one detector."""
    from leapctype import tomographicModels

    model = tomographicModels()
    model.set_gpu(data.get_device())
    if isinstance(beam, ct.ConeBeam):
        set_beam, rows, row_size, slices = model.set_conebeam, beam.rows, beam.row_size, grid.shape[0]
    else:
        set_beam, rows, row_size, slices = model.set_fanbeam, len(data), 1.0, len(data)
    degrees = np.ascontiguousarray(beam.angles.rad2deg(), np.float32)
    panel = rows, beam.bins, row_size, beam.bin_size, (rows - 1) / 2, (beam.bins - 1) / 2
    set_beam(len(beam), *panel, degrees, beam.source_to_center, beam.source_to_detector)
    model.set_volume(grid.shape[-1], grid.shape[-2], slices, 1.0, 1.0)

    volume = data.new_zeros(slices, *grid.shape[-2:])
    sinogram = data.new_zeros(len(beam), rows, beam.bins)
    if name == "forward":
        volume.copy_(data.view_as(volume))
    else:
        sinogram.copy_(data[0] if grid.ndim == 3 else data.transpose(0, 1))
    function = {"forward": "project", "adjoint": "backproject", "FBP": "FBP"}[name]
    return partial(getattr(model, f"{function}_gpu" if data.is_cuda else function), sinogram, volume)


PEERS = {
    "torchtomo": torchtomo,
    "torchtomo, textures": partial(torchtomo, approximate=True),
    "ASTRA": astra,
    "LEAP": leap,
}
