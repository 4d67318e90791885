"""The ramp filter and its windows."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ctlearn.devices import on_host

# Functions of frequency, in cycles per bin.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "ram-lak": torch.ones_like,
    "shepp-logan": torch.sinc,
    "cosine": lambda f: (math.pi * f).cos(),
    "hamming": lambda f: 0.54 + 0.46 * (math.tau * f).cos(),
    "hann": lambda f: 0.5 + 0.5 * (math.tau * f).cos(),
}


@on_host
def ramp_response(reach: int, window: str, arc_step: float = 0.0) -> Tensor:
    """The real FFT of the ramp filter at unit spacing, long enough to convolve over ±`reach` bins.

    It is sampled in space, not in frequency, which would shift every value of the image. On an arc detector,
    `arc_step` is the angle between two bins.
    """
    ramp, _, angle = _kernels(reach, window, arc_step)
    return torch.fft.rfft(ramp / torch.sinc(angle / math.pi) ** 2).real


def helical_responses(reach: int, window: str, arc_step: float = 0.0) -> Tensor:
    """Like `ramp_response`, for two filters: the derivative of the second, and Hilbert's over 2π."""
    ramp, hilbert, angle = _kernels(reach, window, arc_step)
    sinc = torch.sinc(angle / math.pi)
    return torch.fft.rfft(torch.stack([ramp * angle.cos() / sinc**2, hilbert / sinc / math.tau]))


def _kernels(reach: int, window: str, arc_step: float) -> tuple[Tensor, Tensor, Tensor]:
    """The ramp filter, Hilbert's filter, and the angle of each lag."""
    length = min(f << max(1, math.ceil(math.log2((2 * reach + 2) / f))) for f in (1, 3, 5))  # quick sizes
    lag = torch.fft.fftfreq(length, 1 / length, dtype=torch.float64).round()
    ramp = torch.where(lag % 2 == 1, -1 / (math.pi * lag) ** 2, 0.25 * (lag == 0))
    hilbert = torch.where(lag % 2 == 1, 2 / (math.pi * lag), 0.0)
    gain = WINDOWS[window](torch.fft.rfftfreq(length, dtype=torch.float64))
    ramp, hilbert = torch.fft.irfft(torch.fft.rfft(torch.stack([ramp, hilbert])) * gain, length)
    return ramp, hilbert, lag.abs().clamp_max(reach) * arc_step


def shifted(response: Tensor, bins: int) -> Tensor:
    """The response that also moves its output up by `bins`."""
    frequency = torch.fft.rfftfreq(2 * (response.shape[-1] - 1), dtype=torch.float64)
    return response * torch.exp(-1j * math.tau * frequency * bins)


def convolve(terms: list[Tensor], responses: Tensor, bins: int) -> Tensor:
    """The first `bins` samples of the terms' sum, each padded with zeros and filtered by its response."""
    length = 2 * (responses.shape[-1] - 1)
    responses = responses / length  # or the inverse FFT would scale in a pass of its own
    spectrum = torch.fft.rfft(terms[0], length) * responses[0]
    for k in range(1, len(terms)):
        spectrum = spectrum + torch.fft.rfft(terms[k], length) * responses[k]
    return torch.fft.irfft(spectrum, length, norm="forward")[..., :bins]
