"""Seconds per 512² slice of 123 views, in a batch of 8, for the few-view work that compare.py leaves out."""

from functools import partial

import torch
from _timing import devices, machine, seconds
from _workloads import body_scan

import ctlearn as ct
from ctlearn.methods.piccs import solve
from ctlearn.physics.audit import audit

BATCH = 8


@torch.no_grad()
def main() -> None:
    print(machine())
    paper = ct.create("dl_piccs", start="fbp", unrolled=False, iterations=25)  # weights do not affect time
    for device in devices():
        scan = body_scan(512, BATCH).to(device)
        image = ct.FBP(scan.geometry, scan.grid)(scan.sinogram)
        tasks = {
            "piccs, 25 iterations": partial(solve, scan, image),
            "dl_piccs, the paper's chain": partial(paper.to(device), scan),
            "universal": partial(ct.load("universal").to(device), scan),
            "audit": partial(audit, image, scan),
        }
        for k, (name, task) in enumerate(tasks.items()):
            print(f"{device:5}{name:32}{seconds(task, repeats=1, warm_up=k == 0) / BATCH:7.3f} s", flush=True)


if __name__ == "__main__":
    main()
