"""Compile the Triton kernels for the named GPUs, which needs none. Run it without TRITON_INTERPRET.

    python -m tests.operators.compile_kernels sm_80 sm_90 gfx942 [--all]

A real call goes as far as its launch, on a driver that does nothing but name the target. For NVIDIA's GPUs,
each kernel's line tells its registers, its bytes of spills, and the instructions, global loads and barriers
of each innermost loop, and the most bytes that one of its accesses moves.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime import JITFunction, driver

from ctlearn.geometry import ConeBeam, Grid
from ctlearn.operators import FBP
from ctlearn.operators.backends import gpu
from ctlearn.operators.plans import plan_rays
from tests.operators.cases import CASES, Case

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
SCANS = CASES | {"tall": Case(ConeBeam([0.0], 70, 9, 1, 1, 400, 800), Grid((70, 4, 4)))}
PAIR = ("project", "project_transpose")
FBP_PAIR = ("backproject", "backproject_transpose")
FUNCTIONS = {
    "fan-flat": (*PAIR, "project_gradient", *FBP_PAIR),
    "fan-arc": FBP_PAIR,
    "cone-flat": (*PAIR, *FBP_PAIR),
    "cone-arc": FBP_PAIR,
    "tall": PAIR,
    "near-circle": (*PAIR, "project_gradient", *FBP_PAIR),
    "helix": FBP_PAIR,
    "offset-helix": FBP_PAIR,
}
ALL_CALLS = [
    (function, scan, batch) for scan in FUNCTIONS for function in FUNCTIONS[scan] for batch in (1, 2, 4)
]
# With the size of the batch. Together they reach every line of the kernels.
CALLS = [
    *((function, "fan-flat", 4) for function in (*PAIR, "project_gradient", "backproject")),
    *((function, "tall", 1) for function in PAIR),
    *((function, "near-circle", 1) for function in (*PAIR, "project_gradient", "backproject")),
    ("backproject_transpose", "helix", 4),
    ("backproject_transpose", "fan-arc", 1),
]


def compile_all(target, calls):
    """Yield the name and the compiled kernel of each launch that the calls make."""
    launched = []

    def compile_only(kernel, programs):
        return lambda *arguments, **options: launched.append(
            kernel.warmup(*arguments, grid=programs, **options)
        )

    JITFunction.__getitem__ = compile_only
    answers = {"get_current_target": lambda: target, "get_current_device": lambda: target}
    driver.set_active(SimpleNamespace(**answers, get_current_stream=lambda _: 0))
    for function, scan, batch in calls:
        geometry, grid, _ = SCANS[scan]
        plan = FBP(geometry, grid)._recipe.views if function in FBP_PAIR else plan_rays(geometry, grid)
        images = torch.zeros(batch, *plan.shape)
        sinograms = torch.zeros(batch, *plan.sinogram_shape)
        inputs = {"project_gradient": [images, sinograms], "project": [images], FBP_PAIR[1]: [images]}
        getattr(gpu, function)(*inputs.get(function, [sinograms]), plan)
        yield from ((f"{function} {scan} {batch} {kernel.name}", kernel) for kernel in launched)
        launched.clear()


def resources(kernel):
    tools = Path(triton.__file__).parent / "backends/nvidia/bin"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [tools / "cuobjdump", "-res-usage", "-sass", file.name]
        text = subprocess.run(command, env={"PATH": str(tools)}, capture_output=True, text=True).stdout
    registers, spills = map(int, re.search(r"REG:(\d+) STACK:(\d+)", text).groups())
    code = {int(address, 16): line for address, line in re.findall(r"/\*([0-9a-f]{4,5})\*/\s+(.*?);", text)}
    jumps = [(re.search(r"BRA.*0x([0-9a-f]+)", line), end) for end, line in code.items()]
    loops = [(int(jump[1], 16), end) for jump, end in jumps if jump and int(jump[1], 16) < end]
    innermost = [(start, end) for start, end in loops if not any(start <= a and b < end for a, b in loops)]
    bodies = ["\n".join(line for at, line in code.items() if start <= at <= end) for start, end in innermost]
    counts = [[len(body.splitlines()), body.count("LDG"), body.count("BAR.")] for body in bodies]
    accesses = re.findall(r"(?:LDG|REDG?)\.E\S*", "\n".join(bodies))
    widest = max(
        (16 if re.search("128|x4", a) else 8 if re.search("64|x2", a) else 4 for a in accesses), default=0
    )
    return {"registers": registers, "spills": spills, "widest": widest, "loops": counts}


if __name__ == "__main__":
    for name in filter(TARGETS.get, sys.argv):
        for call, kernel in compile_all(TARGETS[name], ALL_CALLS if "--all" in sys.argv else CALLS):
            facts = resources(kernel) if "cubin" in kernel.asm else {}
            print(
                json.dumps({"target": name, "call": call, "bytes": len(kernel.kernel), **facts}), flush=True
            )
