"""The work that compare.py times, and the process that does it.

A request on stdin names a workload and who is to do it. The answer holds the seconds of one run.
"""

import json
import os
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import _peers
import numpy as np
import torch
from _timing import now
from cone_beam import SMALL, circle, operation, wobbling
from torch import Tensor
from torch.nn.functional import interpolate, pad

import ctlearn as ct
from ctlearn.geometry import beam_from_dict

Work = tuple[Callable[[], Any], float]  # one run, and by what its time is divided


def problem(kind: str, name: str, small: bool) -> tuple[Any, ct.Grid, Tensor]:
    """Return a scan, and an operation's input: a smooth image with an empty border, or its sinogram."""
    if kind in ("fan", "subset"):
        size, views = (64, 90) if small else (512, 720)
        geometry = ct.FanBeam(np.arange(views) * 2 * np.pi / views, 2 * views, 1.0, 1000, 2000)
        geometry, grid = geometry[:: views // 8 if kind == "subset" else 1], ct.Grid((size, size), 1.0)
    else:
        geometry, grid = circle(*((16, 12, 24) if small else (64, 45, 96) if kind == "small cone" else SMALL))
    if kind == "poses":
        geometry, grid = wobbling((geometry, grid))
    coarse = torch.rand(1, 1, *[6] * grid.ndim, generator=torch.Generator().manual_seed(0))
    x = interpolate(
        pad(coarse, [2] * 2 * grid.ndim), grid.shape, mode="bilinear" if grid.ndim == 2 else "trilinear"
    )[0, 0]
    return geometry, grid, x if name == "forward" else ct.Projector(geometry, grid)(x)


def operator(kind: str, name: str, batch: int, small: bool, device: str) -> Work:
    geometry, grid, data = problem(kind, name, small)
    run = partial(operation(name, (geometry, grid))[0], torch.stack([data] * batch).to(device))
    run()
    return run, batch


def body_scan(size: int, slices: int, views: int = 123) -> ct.Scan:
    """Return a clinical fan-beam scan of an ellipse of water."""
    grid = ct.Grid((size, size), 400 / size)
    acquisition = ct.Acquisition(beam_from_dict({"preset": "ge_lightspeed_vct"}), grid, views, 5e5)
    y, x = grid.positions()
    body = 0.0192 * (torch.hypot(x / 170, y / 120) < 1).float().expand(slices, -1, -1)
    return acquisition.measure(body, np.random.default_rng(0))


def few_views(name: str, batch: int, small: bool, device: str) -> Work:
    """Reconstruct 512² slices from 123 views, with the method's defaults."""
    method, tiny = ct.load(name).to(device), body_scan(32, batch, 8).to(device)
    method.reconstruct(tiny)  # loads the kernels
    return partial(method.reconstruct, tiny if small else body_scan(512, batch).to(device)), batch


def framelet(small: bool, device: str) -> Work:
    """Take an iteration on half a turn of the paper's helix. Four of its 16 subsets stand for all."""
    import framelet as paper

    beam = paper.helix(0.5, 64 if small else 960)[::4]
    size = 128 if small else 512
    grid = ct.Grid((14, size, size), (paper.THICKNESS, 409.6 / size, 409.6 / size))
    iterates = paper.iterates(paper.water_scan(beam, grid, [80, 140]).to(device), 4)
    next(iterates)
    return partial(next, iterates), 0.5 * paper.FEED / paper.THICKNESS / 4


def vsr(small: bool, device: str) -> Work:
    """Take one iteration on 85 × 170 × 170 voxels, a 27th of the volume of vsr.py."""
    import vsr as large

    method = ct.load("vsr", memory=7, iterations=1).to(device)
    method.reconstruct(tiny := large.torso_scan(16).to(device))  # loads the kernels
    return partial(method.reconstruct, tiny if small else large.torso_scan(3).to(device)), 1


@cache
def prepare(who: str, workload: str, *arguments: Any) -> tuple[Work, dict[str, Any]]:
    """Return the work, and what there is to tell about who does it."""
    if who == "ctlearn":
        return globals()[workload](*arguments), {}
    kind, name, _, small, _ = arguments
    geometry, grid, data = problem(kind, name, small)
    peer = getattr(_peers, who.lower())(name, geometry, grid, data)
    facts = {"threads": peer.threads, "version": peer.version}
    if peer.as_ours is not None:
        facts["distance"] = partial(distance, peer, operation(name, (geometry, grid))[0](data))
    return (peer.run, 1), facts


def distance(peer: _peers.Peer, ours: Tensor, result: Any) -> float:
    assert peer.as_ours is not None
    theirs, inner = peer.as_ours(result), (slice(2, -2),) * ours.ndim  # RTK's volume ends half a voxel sooner
    return float((ours - theirs)[inner].norm() / theirs[inner].norm())


@torch.no_grad()
def serve() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what libraries print must not be taken for an answer
    warnings.filterwarnings("ignore", "This scan is unlike")
    for request in sys.stdin:
        try:
            (run, divisor), facts = prepare(*json.loads(request))
        except ImportError as error:
            print(json.dumps({"missing": str(error)}), file=answers, flush=True)
            continue
        start, result = now(), run()
        answer = facts | {"seconds": (now() - start) / divisor}
        if "distance" in facts:
            answer["distance"] = facts["distance"](result)
        del result
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    serve()
