"""Phase retrieval from one distance, after Paganin et al., J. Microsc. 206:33 (2002).

In a sample of one material, the phase is proportional to the attenuation. Propagation then sharpens the
transmission by 1 + π λ z (δ/β) |f|², at the spatial frequency f, and dividing by that undoes it. In a cone
beam of magnification M, the pixels and the distance z both count as M times smaller.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import scipy
import torch
from torch.nn.functional import pad

from ctlearn.errors import InputError, call, positive
from ctlearn.geometry import Beam, ConeBeam, FanBeam, ParallelBeam
from ctlearn.physics.scan import Scan
from ctlearn.preprocessing.rows import by_rows

_WAVELENGTH = 1.239842e-6  # mm, at 1 keV
_REACH = 12  # the filter's decay lengths after which nothing of it is left
_READINGS = 1 << 22  # filtered at a time
_DARKEST = 1e-6  # transmission


@dataclass(frozen=True)
class Paganin:
    """The filter of one scan. Its decay length is given in bins, and in rows unless those are unrelated."""

    bins: float
    rows: float | None

    @classmethod
    def of(cls, options: object, beam: Beam, slice_spacing: float | None) -> "Paganin":
        """Return the filter that the option `phase` describes."""
        if not isinstance(options, Mapping):
            raise InputError(
                f"phase is given as {{delta_beta: 300, distance: 200, kev: 25}}, but is {options!r}."
            )
        if not isinstance(beam, ParallelBeam | FanBeam | ConeBeam):
            raise InputError("Phase retrieval needs a parallel, fan or cone beam. Leave phase out.")
        given = {name: value for name, value in options.items() if value is not None}
        magnification = 1.0
        if not isinstance(beam, ParallelBeam):
            magnification = beam.source_to_detector / beam.source_to_center
            given.setdefault("distance", beam.source_to_detector - beam.source_to_center)
        length = call("phase", _decay_length, given) / math.sqrt(magnification)
        height = beam.row_size / magnification if isinstance(beam, ConeBeam) else slice_spacing
        return cls(length * magnification / beam.bin_size, length / height if height else None)

    @property
    def halo(self) -> int:
        """The number of rows on each side that a row depends on."""
        return 0 if self.rows is None else _margin(self.rows)

    def __call__(self, scan: Scan) -> Scan:
        """Return the scan with the attenuation's line integrals alone. The detector's edges are repeated."""
        ndim = scan.geometry.ndim
        lines = by_rows(scan.sinogram, ndim)
        if self.rows is None or lines.ndim < 3 or lines.shape[-3] == 1:
            views = lines.unsqueeze(-2)
            filtered = self._filtered(views, 0).squeeze(-2)
        else:
            filtered = self._filtered(lines.transpose(-3, -2), self.halo).transpose(-3, -2)
        return scan.replace(sinogram=by_rows(filtered, ndim).contiguous())

    def _filtered(self, views: torch.Tensor, halo: int) -> torch.Tensor:
        rows, bins = views.shape[-2:]
        margin = min(_margin(self.bins), 4 * bins)
        height = scipy.fft.next_fast_len(rows + 2 * halo, real=True)
        width = scipy.fft.next_fast_len(bins + 2 * margin, real=True)
        across = math.tau * self.bins * torch.fft.rfftfreq(width, device=views.device)
        along = math.tau * (self.rows or 0) * torch.fft.fftfreq(height, device=views.device)
        response = 1 / (1 + across**2 + along[:, None] ** 2)
        flat = views.reshape(-1, rows, bins)
        result = torch.empty_like(flat)
        size = max(1, _READINGS // (height * width))
        for part, out in zip(flat.split(size), result.split(size), strict=True):
            wide = pad(
                (-part).exp(), (margin, width - bins - margin, halo, height - rows - halo), "replicate"
            )
            smooth = torch.fft.irfft2(torch.fft.rfft2(wide) * response, (height, width))
            out[:] = -smooth[:, halo : halo + rows, margin : margin + bins].clamp_min(_DARKEST).log()
        return result.reshape(views.shape)


def _decay_length(delta_beta: float, distance: float, kev: float) -> float:
    """Return the filter's decay length in mm, for parallel rays."""
    wavelength = _WAVELENGTH / positive("phase.kev", kev)
    ratio = positive("phase.delta_beta", delta_beta)
    return math.sqrt(ratio * wavelength * positive("phase.distance", distance) / (4 * math.pi))


def _margin(decay: float) -> int:
    return math.ceil(_REACH * decay) + 8
