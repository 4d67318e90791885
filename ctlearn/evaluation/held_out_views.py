"""How well an image predicts views that it was not made from: a measure of quality that needs no truth.

The noise of those views is independent of the image, so it adds the same to every method's error. A ramp
filter makes the error weigh all spatial frequencies alike, as an error between images does.
"""

from torch import Tensor

from ctlearn.data.views import ramp_filtered, ray_weights, without_offsets
from ctlearn.operators import Projector
from ctlearn.physics import Scan


def view_errors(image: Tensor, views: Scan) -> dict[str, Tensor]:
    """Return the error of the image's projections in % of the views, plain and after the ramp filter."""
    y, predicted = views.sinogram, Projector(views.geometry, views.grid)(image)
    residual = y - predicted if views.mask is None else (y - predicted) * views.mask
    return {
        "view_error": 100 * residual.norm() / y.norm().clamp_min(1e-12),
        "filtered_error": _relative(residual, y),
    }


def view_loss(image: Tensor, views: Scan, without_shading: bool = False) -> Tensor:
    """Return the filtered error with less weight on the noisiest rays, which steadies its gradient.

    `without_shading` ignores what varies slowly along the detector, as matter outside the grid does.
    """
    predicted = Projector(views.geometry, views.grid)(image)
    weights, residual = ray_weights(views, predicted), views.sinogram - predicted
    if without_shading:
        residual = without_offsets(residual, weights)
    return _relative(weights * residual, weights * views.sinogram)


def _relative(residual: Tensor, y: Tensor) -> Tensor:
    error, signal = ((values * ramp_filtered(values)).sum() for values in (residual, y))
    return 100 * (error / signal.clamp_min(1e-12) + 1e-12).sqrt()
