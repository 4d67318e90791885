"""Seconds per 512² slice of 123 views, in a batch of 8, for PICCS, DL-PICCS, universal and the audit."""

from functools import partial

import numpy as np
import torch
from _timing import devices, machine, seconds

import ctlearn as ct
from ctlearn.geometry import beam_from_dict
from ctlearn.methods.piccs import solve
from ctlearn.physics.audit import audit

BATCH = 8


@torch.no_grad()
def main() -> None:
    print(machine())
    grid = ct.Grid((512, 512), 400 / 512)
    acquisition = ct.Acquisition(beam_from_dict({"preset": "ge_lightspeed_vct"}), grid, 123, 5e5)
    y, x = grid.positions()
    body = 0.0192 * (torch.hypot(x / 170, y / 120) < 1).float().expand(BATCH, -1, -1)
    # Their time does not depend on the weights.
    default, paper = (
        ct.create("dl_piccs"),
        ct.create("dl_piccs", start="fbp", unrolled=False, iterations=25),
    )
    for device in devices():
        image = body.to(device)
        scan = acquisition.measure(image, np.random.default_rng(0))
        A = ct.Projector(scan.geometry, grid)
        ct.FBP(scan.geometry, grid)(scan.sinogram)  # loads its kernel
        tasks = {
            "projection and back-projection": lambda A=A, image=image: A.T(A(image)),
            "tv, 25 iterations": partial(solve, scan),
            "piccs, 25 iterations": partial(solve, scan, image),
            "dl_piccs": partial(default.to(device), scan),
            "dl_piccs, the paper's chain": partial(paper.to(device), scan),
            "universal": partial(ct.load("universal").to(device), scan),
            "audit": partial(audit, image, scan),
        }
        for k, (name, task) in enumerate(tasks.items()):
            print(f"{device:5}{name:32}{seconds(task, repeats=1, warm_up=k == 0) / BATCH:7.3f} s", flush=True)


if __name__ == "__main__":
    main()
