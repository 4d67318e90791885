"""What the Triton kernels share: how they are compiled and launched, and how their data is laid out."""

from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ctlearn.operators.backends.variants import lane_count

# Zeros on each side of a packed image. Reads beyond the grid land there, so that they need no mask.
BORDER = tl.constexpr(2)
_OPTIONS = {"enable_fp_fusion": True}  # multiply-adds, which Triton 3.10 no longer fuses by default


def kernel(function: Callable[..., Any]) -> Any:
    """Compile once for all sizes. Left alone, Triton compiles again for sizes of 1 and multiples of 16."""
    sizes = [name for name, kind in function.__annotations__.items() if kind is tl.int32]
    return triton.jit(function, do_not_specialize=sizes)


def launch(kernel: Any, programs: int, threads: int, data: Tensor, *arguments: Any) -> None:
    """Run on the GPU that holds `data`, the kernel's first argument, which may not be the current one."""
    with torch.cuda.device(data.get_device()):
        kernel[(programs,)](data, *arguments, num_warps=max(1, threads // 32), **_OPTIONS)


def count(size: int, step: int) -> int:
    """Return how many steps cover a size. `triton.cdiv` takes microseconds on the host."""
    return -(-size // step)


def volume_shape(shape: list[int]) -> list[int]:
    """Return (z, y, x), with one slice for a plane."""
    return [1, *shape][-3:]


def transposing_tile(ndim: int) -> tuple[int, int]:
    """Return the tile of a kernel that moves z or the rows innermost: its lines, and their length."""
    return (256, 1) if ndim == 2 else (32, 32)


def view_spans(lowest: Tensor, highest: Tensor, slices: int, depth: int) -> Tensor:
    """Return for each slab of `depth` slices the first view that may reach it, and the end of those views.

    `lowest` and `highest` bound the slices that each view reaches.
    """
    bottom = torch.arange(0, slices, depth, device=lowest.device)[:, None]
    seen = ((bottom <= highest) & (bottom + depth - 1 >= lowest)).byte()
    first = seen.argmax(1)
    end = seen.shape[1] - seen.flip(1).argmax(1)
    return torch.stack([first, end * seen.amax(1)], 1).int()


def pack(images: Tensor) -> Tensor:
    """Return images with a border, laid out so that neighbouring rays read neighbouring memory.

    A plane is stored twice, as (group, y, x, lane) and (group, x, y, lane). A volume is stored as
    (group, y, x, z, lane): there the rays of one detector column are neighbours from every angle.
    """
    batch, *shape = images.shape
    nz, ny, nx = volume_shape(shape)
    lanes = lane_count(batch)
    groups = count(batch, lanes)
    lines = (ny + 2 * BORDER.value) * (nx + 2 * BORDER.value)
    depth = 1 if len(shape) == 2 else nz + 2 * BORDER.value
    packed = images.new_empty(groups, 2 * lines if len(shape) == 2 else lines, depth, lanes)
    tile = transposing_tile(len(shape))
    programs = groups * count(lines, tile[0]) * count(depth, tile[1])
    launch(_pack, programs, 256, images, packed, batch, nz, ny, nx, len(shape), lanes, *tile)
    return packed


@triton.jit
def split(index: tl.tensor, size: tl.tensor, STEP: tl.constexpr) -> tl.tensor:
    """Return the first element of a program's tile along one axis, and its index among the other axes."""
    tiles = (size + STEP - 1) // STEP
    return index % tiles * STEP, index // tiles


@triton.jit
def wide(index: tl.tensor, stride: tl.tensor) -> tl.tensor:
    """Return the 64-bit product of two 32-bit numbers that are not negative, which is one instruction."""
    return tl.cast(index, tl.uint32).to(tl.int64) * tl.cast(stride, tl.uint32).to(tl.int64)


@triton.jit
def hat(distance: tl.tensor) -> tl.tensor:
    """Return the weight of a sample at some distance, in linear interpolation."""
    # The upper bound changes nothing, but lets the GPU do all this in one saturating addition.
    return tl.minimum(tl.maximum(1 - tl.abs(distance), 0.0), 1.0)


@triton.jit
def flat(values: tl.tensor) -> tl.tensor:
    """Return values of shape (…, thread, lane) as (element, lane).

    Triton gives neighbouring threads to the first axis of a gather in some versions, and to the last in
    others. With only one to choose from, each thread keeps its own elements, and nothing is exchanged.
    """
    LANES: tl.constexpr = values.shape[-1]
    return tl.reshape(values, (values.numel // LANES, LANES))


@triton.jit
def lanes_at(cells: tl.tensor, LANES: tl.constexpr) -> tl.tensor:
    """Return `flat` pointers to the lanes of a packed buffer's cells, which Triton knows to be vectors."""
    cells = flat(cells.to(tl.int64)).to(cells.dtype)  # Triton 3.6 cannot reshape pointers for AMD's GPUs
    return tl.multiple_of(cells + tl.arange(0, LANES)[None, :], (4, 4 * LANES))


@triton.jit
def fetch(cells: tl.tensor, LANES: tl.constexpr) -> tl.tensor:
    """Return the lanes of a packed buffer's cells. Those are pointers, of shape (…, thread, 1)."""
    lanes = tl.broadcast(cells, tl.arange(0, LANES))[0]
    return tl.reshape(tl.load(lanes_at(cells, LANES)), lanes.shape)


@kernel
def _pack(
    images: tl.tensor,
    packed: tl.tensor,
    batch: tl.int32,
    nz: tl.int32,
    ny: tl.int32,
    nx: tl.int32,
    NDIM: tl.constexpr,
    LANES: tl.constexpr,
    LINES: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    # Values broadcast against (level, line, lane).
    height = ny + 2 * BORDER
    width = nx + 2 * BORDER
    depth = nz + 2 * BORDER * (NDIM - 2)
    first_level, rest = split(tl.program_id(0), depth, DEPTH)
    first_line, group = split(rest, height * width, LINES)
    level = first_level + tl.arange(0, DEPTH)[:, None, None]
    line = first_line + tl.arange(0, LINES)[None, :, None]
    lane = tl.arange(0, LANES)[None, None, :]

    item = group.to(tl.int64) * LANES + lane
    z = level - BORDER * (NDIM - 2)
    y = line // width - BORDER
    x = line % width - BORDER
    inside = (item < batch) & (z >= 0) & (z < nz) & (y >= 0) & (y < ny) & (x >= 0) & (x < nx)
    voxel = ((item * nz + z) * ny + y) * nx + x
    values = tl.reshape(tl.load(images + flat(voxel), flat(inside), 0.0), voxel.shape)

    exists = (level < depth) & (line < height * width)
    origin = group.to(tl.int64) * (4 - NDIM) * height * width
    tl.store(packed + ((origin + line) * depth + level) * LANES + lane, values, exists)
    if NDIM == 2:
        turned = origin + height * width + (x + BORDER) * height + y + BORDER
        tl.store(packed + turned * LANES + lane, values, exists)
