"""FBP's back-projection of parallel rays through the Fourier domain, on a CPU, and its transpose.

A view smeared over the plane is a sum of plane waves, whose frequencies lie on one line through the origin.
Each wave is spread onto a Cartesian grid of frequencies with a Kaiser-Bessel kernel, and one FFT sums them
all (O'Sullivan, IEEE Trans. Med. Imaging 4:200, 1985). That costs N² log N where the direct sum costs N³.

The map is real, so two slices travel as one complex image, and four of those fill a vector's lanes.
"""

import cmath
import functools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from numba.np.unsafe import ndarray as unsafe
from numpy import ndarray
from torch import Tensor

from ctlearn.operators.backends.cpu.backproject2d import deinterleave, interleave
from ctlearn.operators.backends.cpu.simd import Lanes, load, splat, store, times_i
from ctlearn.operators.backends.cpu.threads import inner_kernel, run, split
from ctlearn.operators.plans import Views

to_fixed_tuple: Any = unsafe.to_fixed_tuple  # whose values stay in registers

_OVERSAMPLING = 1.25  # of the grid of frequencies
_TAPS = 6  # the kernel's width, in cells of that grid
_STEPS = 1 << 12  # to a cell, at which the kernel is tabulated
_CELL = 1 << 32  # positions are integers in these parts of a cell, so that bands share out the waves exactly
_BAND = 16  # rows of frequencies that a thread works on at a time. They stay in its cache
# Linear interpolation between bins has a spectrum without end. It is faded out between these cycles per bin.
_FADE = (0.5, 0.75)


class Waves(NamedTuple):
    """Wave m of a view is its line's m-th Fourier coefficient, times gains[|m|] exp(i m phases[view]).

    It lies at the frequency m * steps[view], in `_CELL`s along y and x.
    """

    period: int  # of a line, in bins. It is so long that no pixel sees a line's next repetition
    cells: tuple[int, int]  # the grid of frequencies
    steps: ndarray
    phases: ndarray
    gains: ndarray


def backproject(sinograms: Tensor, views: Views) -> Tensor:
    waves, images = _waves(views), sinograms.new_empty(len(sinograms), *views.shape)
    height, width = waves.cells
    for slices, lanes in _groups(len(images)):
        y, x = sinograms.numpy()[slices], images.numpy()[slices]
        lines = sinograms.new_zeros(y.shape[1], waves.period, len(lanes)).numpy()
        _pack(y, lines, 0)
        _transform(lines, axes=(1,))
        grid = images.new_zeros(height + _TAPS, width + _TAPS, len(lanes)).numpy()
        bands = _bands(height)
        spread = partial(_sweep_bands, lines, grid, waves, lanes, False, slice(0, len(lines)))
        for apart in (bands[::2], bands[1::2]):  # a band's kernels reach into the next
            run(spread, ([band] for band in apart))
        del lines, spread
        grid[:_TAPS] += grid[height:]
        grid[:, :_TAPS] += grid[:, width:]
        _transform(grid[:height, :width], axes=(0, 1))
        rows, first = _window(views.shape, waves.cells)
        _unpack(grid[rows], first, x)
    return _unshade(images, waves.cells)


def backproject_transpose(images: Tensor, views: Views) -> Tensor:
    waves, sinograms = _waves(views), images.new_empty(len(images), *views.sinogram_shape)
    height, width = waves.cells
    for slices, lanes in _groups(len(images)):
        x, y = _unshade(images[slices].clone(), waves.cells).numpy(), sinograms.numpy()[slices]
        grid = images.new_zeros(height + _TAPS, width + _TAPS, len(lanes)).numpy()
        rows, first = _window(views.shape, waves.cells)
        _pack(x, grid[rows], first)
        _transform(grid[:height, :width], axes=(0, 1))
        grid[:, width:] = grid[:, :_TAPS]
        grid[height:] = grid[:_TAPS]
        lines = sinograms.new_zeros(y.shape[1], waves.period, len(lanes)).numpy()
        gather = partial(_sweep_bands, lines, grid, waves, lanes, True, bands=_bands(height))
        run(gather, split(len(lines), len(lines)))
        _transform(lines, axes=(1,))
        _unpack(lines, 0, y)
    return sinograms


def _waves(views: Views) -> Waves:
    """The signs are those of forward FFTs throughout, so that each FFT is its own transpose."""
    sides, shape = views.scale * views.matrices[:, 0].numpy(), np.array(views.shape)
    slopes = sides[:, :2]  # bins per pixel, along y and x
    middles = views.middle + sides[:, 2] + slopes @ (shape // 2)  # the bin of the middle pixel
    reach = np.abs(slopes) @ (shape // 2)
    longest = max((middles + reach).max() + 1, views.bins - (middles - reach).min(), views.bins)
    period = scipy.fft.next_fast_len(math.ceil(longest) + 1, real=True)
    # An even number of cells, and enough of them for one band.
    height, width = (
        2 * scipy.fft.next_fast_len(math.ceil(max(_OVERSAMPLING * n, _BAND) / 2), real=True) for n in shape
    )
    steps = np.rint(slopes * [height, width] * (-_CELL / period)).astype(np.int64)
    frequencies = np.arange(math.ceil(_FADE[1] * period)) / period
    fade = np.cos(np.pi / 2 * np.interp(frequencies, _FADE, [0, 1])) ** 2
    gains = np.sinc(frequencies) ** 2 * fade / period
    return Waves(period, (height, width), steps, middles * (math.tau / period), gains)


@functools.cache
def _kernel() -> ndarray:
    """(step, tap): the weights of the cells around a wave that lies step / _STEPS beyond a cell's middle."""
    distances = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_STEPS)[:, None] / _STEPS
    # Beatty et al., IEEE Trans. Med. Imaging 24:799 (2005)
    beta = math.pi * math.sqrt((_TAPS * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)
    return np.asarray((np.i0(beta * np.sqrt(1 - (2 * distances / _TAPS) ** 2)) - 1) / np.i0(beta))


@functools.lru_cache(maxsize=16)
def _shading(pixels: int, cells: int) -> ndarray:
    """The kernel's Fourier transform at each pixel along one axis, by which spreading has multiplied it."""
    samples = _kernel()[::-64].T.ravel()
    distances = np.arange(len(samples)) / 64 - _TAPS / 2 + 1 / _STEPS
    places = np.arange(pixels) - pixels // 2
    return np.asarray(np.cos(math.tau / cells * places[:, None] * distances) @ samples / 64)


def _unshade(images: Tensor, cells: tuple[int, int]) -> Tensor:
    down, across = (
        images.new_tensor(1 / _shading(*axis)) for axis in zip(images.shape[1:], cells, strict=True)
    )
    return images.mul_(down[:, None]).mul_(across)


def _window(shape: list[int], cells: tuple[int, int]) -> tuple[slice, int]:
    """Return the image's rows and its first column in the transformed grid, whose middle it takes up."""
    top, left = (total // 2 - n // 2 for n, total in zip(shape, cells, strict=True))
    return slice(top, top + shape[0]), left


def _groups(batch: int) -> Iterator[tuple[slice, Lanes]]:
    for first in range(0, batch, 8):
        yield slice(first, first + 8), (0,) * (2 if batch - first <= 2 else 8)


def _bands(rows: int) -> list[range]:
    return [range(first, min(first + _BAND, rows)) for first in range(0, rows, _BAND)]


def _pack(planes: ndarray, packed: ndarray, first: int) -> None:
    run(lambda part: interleave(planes[:, part], packed[part], first), split(len(packed), 256))


def _unpack(packed: ndarray, first: int, planes: ndarray) -> None:
    run(lambda part: deinterleave(packed[part], first, planes[:, part]), split(len(packed), 256))


def _transform(packed: ndarray, axes: tuple[int, ...]) -> None:
    """Replace pairs of lanes, as complex numbers, by their FFT."""
    values = packed.view(np.result_type(packed, np.complex64))
    result = scipy.fft.fftn(values, axes=axes, overwrite_x=True, workers=torch.get_num_threads())
    if not np.may_share_memory(result, values):  # SciPy may work in place, but does not promise to
        values[...] = result


def _sweep_bands(
    lines: ndarray,
    grid: ndarray,
    waves: Waves,
    lanes: Lanes,
    transpose: bool,
    part: slice,
    bands: list[range],
) -> None:
    # The alternating signs move the image from the transformed grid's corners to its middle.
    kernel = (_kernel() * (-1) ** np.arange(_TAPS)).astype(grid.dtype)
    tables = waves.steps[part], waves.phases[part], waves.gains, kernel
    for band in bands:
        _sweep(lines[part], grid, *tables, band.start, band.stop, lanes, transpose)


@inner_kernel
def _sweep(
    lines: ndarray,
    grid: ndarray,
    steps: ndarray,
    phases: ndarray,
    gains: ndarray,
    kernel: ndarray,
    first_row: int,
    end_row: int,
    lanes: Lanes,
    transpose: bool,
) -> None:
    """Add to `grid` the waves of `lines` whose kernels start in some of its rows, or the other way round."""
    real, n, period, highest = grid.dtype.type, len(lanes), lines.shape[1], len(gains) - 1
    height, width, stride = len(grid) - _TAPS, grid.shape[1] - _TAPS, grid.shape[1] * n
    to_first_tap = _CELL // _STEPS // 2 - (_TAPS // 2 - 1) * _CELL  # with half a step, which rounds
    for view in range(len(lines)):
        sign = 1 if steps[view, 0] >= 0 else -1  # the waves are walked toward higher rows
        down, across = max(sign * steps[view, 0], 1), sign * steps[view, 1]
        turn = cmath.exp(1j * sign * phases[view])
        laps = highest * down // (height * _CELL) + 1  # frequencies beyond the grid's wrap around
        for lap in range(-laps, laps + 1):
            origin = to_first_tap - lap * height * _CELL
            first = max(-((origin - first_row * _CELL) // down), -highest)
            end = min(-((origin - end_row * _CELL) // down), highest + 1)
            if first >= end:
                continue
            phase = cmath.exp(1j * sign * phases[view] * first)
            for m in range(first, end):
                y, x = m * down + origin, m * across + to_first_tap
                row, column = y // _CELL, x // _CELL % width
                weights_y = to_fixed_tuple(kernel[y % _CELL // (_CELL // _STEPS)], _TAPS)
                weights_x = to_fixed_tuple(kernel[x % _CELL // (_CELL // _STEPS)], _TAPS)
                factor = phase * (gains[abs(m)] * (1 - 2 * ((row + column) % 2)))
                cosine, sine = splat(real(factor.real), lanes), splat(real(factor.imag), lanes)
                phase *= turn
                wave, corner = (view * period + sign * m % period) * n, row * stride + column * n
                if transpose:
                    value = splat(real(0), lanes)
                    for j in range(_TAPS):
                        along = splat(real(0), lanes)
                        for i in range(_TAPS):
                            cell = load(grid, corner + j * stride + i * n, lanes)
                            along += splat(weights_x[i], lanes) * cell
                        value += splat(weights_y[j], lanes) * along
                    store(lines, wave, load(lines, wave, lanes) + cosine * value + sine * times_i(value))
                else:
                    value = load(lines, wave, lanes)
                    value = cosine * value + sine * times_i(value)
                    for j in range(_TAPS):
                        along = splat(weights_y[j], lanes) * value
                        for i in range(_TAPS):
                            at = corner + j * stride + i * n
                            store(grid, at, load(grid, at, lanes) + splat(weights_x[i], lanes) * along)
