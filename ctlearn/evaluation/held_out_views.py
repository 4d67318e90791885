"""How well an image predicts views that it was not made from: a measure of quality that needs no truth.

The noise of those views is independent of the image, so it adds the same to every method's error. A ramp
filter makes the error weigh all spatial frequencies alike, as an error between images does.
"""

import math

from torch import Tensor

from ctlearn.devices import send
from ctlearn.operators import Projector
from ctlearn.operators.fbp.filters import convolve, ramp_response
from ctlearn.physics import Scan
from ctlearn.physics.noise import inverse_variance, typical_weight
from ctlearn.preprocessing.extrapolation import ray_spacing


def view_errors(image: Tensor, views: Scan) -> dict[str, Tensor]:
    """Return the error of the image's projections in % of the views, plain and after the ramp filter."""
    y, predicted = views.sinogram, Projector(views.geometry, views.grid)(image)
    residual = y - predicted if views.mask is None else (y - predicted) * views.mask
    return {
        "view_error": 100 * residual.norm() / y.norm().clamp_min(1e-12),
        "filtered_error": _relative(residual, y),
    }


def view_loss(image: Tensor, views: Scan) -> Tensor:
    """Return the filtered error with less weight on the noisiest rays, which steadies its gradient."""
    weights, residual = _weighted_residual(image, views)
    return _relative(residual, weights * views.sinogram)


def corrected_image(image: Tensor, views: Scan) -> Tensor:
    """Return the image plus a filtered back-projection of what it fails to predict of the views.

    The squared distance to it has the gradient of `view_loss`, up to a factor. So it can stand in for the
    truth, patch by patch: it is very noisy, but right on average wherever the scanner measures.
    """
    weights, residual = _weighted_residual(image, views)
    A, beam = Projector(views.geometry, views.grid), views.geometry
    coverage = A.T(residual.new_ones(beam.shape))
    gain = (
        min(beam.arc, math.pi) / ray_spacing(beam) * coverage.sum() / coverage.square().sum().clamp_min(1e-30)
    )
    return image + gain * A.T(weights * _ramp(residual))  # type: ignore[no-any-return]


def _weighted_residual(image: Tensor, views: Scan) -> tuple[Tensor, Tensor]:
    """The weights come from the prediction, since any that followed the views' own noise would bias them."""
    predicted = Projector(views.geometry, views.grid)(image)
    expected = views.replace(sinogram=predicted.detach(), validate=False)
    precision = inverse_variance(expected)
    weights = (1.5 * precision / (precision + 0.5 * typical_weight(expected, precision))).sqrt()
    return weights, weights * (views.sinogram - predicted)


def _relative(residual: Tensor, y: Tensor) -> Tensor:
    error, signal = ((values * _ramp(values)).sum() for values in (residual, y))
    return 100 * (error / signal.clamp_min(1e-12) + 1e-12).sqrt()


def _ramp(values: Tensor) -> Tensor:
    response = send(ramp_response(bins := values.shape[-1], "cosine"), values.device, values.dtype)
    return convolve([values], response[None], bins)
