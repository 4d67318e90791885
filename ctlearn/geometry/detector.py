"""A beam's detector: a part of it, its pixels binned, and the row that is level with the source."""

from torch import Tensor

from ctlearn.geometry.beam import Beam
from ctlearn.geometry.cone import ConeBeam
from ctlearn.geometry.pose import PoseBeam


def detector_part(beam: Beam, axis: str, part: range, binning: int = 1) -> Beam:
    """Return the beam with only some pixels along the axis "row" or "bin", and each `binning` of them as one.

    `part` is a stretch whose length is a multiple of `binning`. No ray moves.
    """
    total = getattr(beam, f"{axis}s")
    if len(part) == total and binning == 1:
        return beam
    shift = (part.start + part.stop - total) / 2  # of the detector's middle, in its old pixels
    changes = {f"{axis}s": len(part) // binning}
    if isinstance(beam, PoseBeam):
        step = getattr(beam, f"{axis}_step")
        center = beam.detector_center + shift * step
        return beam.replace(**changes, detector_center=center, **{f"{axis}_step": binning * step})
    offset = "row_offset" if axis == "row" and isinstance(beam, ConeBeam) else "offset"
    sizes = {offset: (beam.scalar(offset) + shift) / binning}
    return beam.replace(**changes, **sizes, **{f"{axis}_size": binning * beam.scalar(f"{axis}_size")})


def source_row(beam: Beam, rows: int) -> float:
    """Return where the source's own plane meets a cone beam's `rows`, or else the middle one, as an index."""
    return (rows - 1) / 2 - (beam.row_offset if isinstance(beam, ConeBeam) else 0)


def joined_bins(beam: Beam, values: Tensor, factor: int) -> tuple[Beam, Tensor]:
    """Return the beam with bins `factor` times as wide, and the values grouped by those on a last axis."""
    bins, spare = divmod(beam.bins, factor)
    part = range(spare // 2, spare // 2 + bins * factor)
    grouped = values[..., part.start : part.stop].unflatten(-1, (bins, factor))
    return detector_part(beam, "bin", part, factor), grouped
