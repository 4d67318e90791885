"""Our speed beside other libraries', as rows of a Markdown table.

    python benchmarks/compare.py [GROUP…] [--peers FOLDER] [--minutes 7]

Each contestant has a process of its own, and they take turns, so that a change in the machine's speed meets
them alike. A cell holds the median and the range of the runs, and a ratio is that of two medians.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from _timing import machine

HERE = Path(__file__).resolve().parent
BOTH = ("forward", "adjoint")


class Row(NamedTuple):
    title: str
    work: tuple[Any, ...]  # a function of _workloads.py, and its first arguments
    peers: tuple[str, ...] = ()


def fan(batch: int, names: tuple[str, ...] = BOTH) -> list[Row]:
    size = "one slice" if batch == 1 else f"batch of {batch}"
    return [Row(f"fan, {size}, {n}", ("operator", "fan", n, batch), ("ASTRA",) * (n != "FBP")) for n in names]


def volume(kind: str, names: tuple[str, ...], *peers: str) -> list[Row]:
    return [Row(f"{kind}, {n.replace('FBP', 'FDK')}", ("operator", kind, n, 1), peers) for n in names]


def method(name: str, batch: int) -> list[Row]:
    size = "one slice" if batch == 1 else f"batch of {batch}"
    return [Row(f"`{name}`, {size}", ("few_views", name, batch))]


GROUPS = {
    "fan": fan(1) + fan(8) + fan(2) + fan(4) + fan(7),
    "subset": [Row(f"8 views, batch of 8, {n}", ("operator", "subset", n, 8)) for n in BOTH],
    "tv": method("tv", 8) + method("tv", 1),
    "cone": volume("cone", (*BOTH, "FBP"), "RTK"),
    "poses": volume("poses", (*BOTH, "FBP")),
    "framelet": [Row("`framelet`, per iteration", ("framelet",))],
    "dl_piccs": method("dl_piccs", 1) + method("dl_piccs", 8),
    "fbp": fan(1, ("FBP",)) + fan(8, ("FBP",)),
    "universal": method("universal", 1),
    "vsr": [Row("`vsr`, one iteration", ("vsr",))],
    "torch_peers": volume("small cone", BOTH, "mbirtorch", "diffct"),
}


class Worker:
    """A process that imports ctlearn from one folder, and keeps what it has prepared."""

    def __init__(self, threads: int, *folders: Path) -> None:
        paths = os.pathsep.join(str(folder.resolve()) for folder in folders)
        env = os.environ | {
            "PYTHONPATH": paths,
            "OMP_NUM_THREADS": str(threads),
            "MKL_NUM_THREADS": str(threads),
        }
        command, pipe = [sys.executable, HERE / "_workloads.py"], subprocess.PIPE
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=env)

    def run(self, *request: Any) -> dict[str, Any]:
        assert self.process.stdin
        assert self.process.stdout
        print(json.dumps(request), file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline()
        if not answer:
            sys.exit(f"The work {request} failed, as shown above.")
        return dict(json.loads(answer))


def figure(value: float) -> str:
    return f"{value:.0f}" if value >= 10 else f"{value:.1f}"


def cell(runs: list[dict[str, Any]]) -> str:
    times = [1e3 * run["seconds"] for run in runs]
    return f"{figure(median(times))} ({figure(min(times))}–{figure(max(times))})"


def line(title: str, ours: list[Any], peers: dict[str, list[Any]], threads: int) -> str:
    def gain(runs: list[Any]) -> float:
        return float(median(run["seconds"] for run in runs) / median(run["seconds"] for run in ours))

    start = [title, cell(ours)]
    ends = []
    for name, runs in peers.items():
        facts = runs[0]
        if "missing" in facts:
            ends.append([f"{name}: {facts['missing']}", "", "", "", ""])
            continue
        who = f"{name} {facts['version']}, {facts['threads']} thread{'s' * (facts['threads'] > 1)}"
        ratios = (f"{figure(gain(runs) * share)}×" for share in (1, facts["threads"] / threads))
        ends.append(
            [who, cell(runs), *ratios, f"{100 * facts['distance']:.2f} %" if "distance" in facts else ""]
        )
    return "\n".join(f"| {' | '.join(start + end)} |" for end in ends or [[""] * 5])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(GROUPS)}; by default all but the last")
    parser.add_argument("--peers", type=Path, help="a folder that other libraries were installed into")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--device", default="cpu", help="for ctlearn; peers stay on the CPU")
    parser.add_argument("--minutes", type=float, default=float("inf"), help="start no row after this time")
    parser.add_argument(
        "--small", action="store_true", help="tiny problems, to try it and compile the kernels"
    )
    options = parser.parse_args()
    unknown = set(options.groups) - set(GROUPS)
    if unknown:
        parser.error(f"there is no group {unknown.pop()}; choose from {', '.join(GROUPS)}")

    end, threads = time.monotonic() + 60 * options.minutes, options.threads
    ours, others = Worker(threads, HERE.parent), Worker(threads, HERE.parent, options.peers or HERE)
    print(f"{machine(threads)}. Milliseconds for each slice or volume, in {options.runs} runs.\n")
    print("| work | ctlearn | peer | peer's time | × peer | per core | results differ by |")
    print("|---|--:|---|--:|--:|--:|--:|", flush=True)
    peers_runs: dict[tuple[Any, ...], list[Any]] = {}  # a peer has no batches, so its runs serve all of ours
    for row in (row for group in options.groups or list(GROUPS)[:-1] for row in GROUPS[group]):
        if time.monotonic() > end:
            print(f"No time was left for {row.title}.", file=sys.stderr)
            continue
        work = (*row.work, options.small, options.device)
        own_runs = []
        peers = {name: peers_runs.setdefault((name, *row.work[:3]), []) for name in row.peers}
        for _ in range(options.runs):
            own_runs.append(ours.run("ctlearn", *work))
            for name, runs in peers.items():
                if len(runs) < options.runs:
                    runs.append(others.run(name, *work))
        print(line(row.title, own_runs, peers, threads), flush=True)
    for worker in (ours, others):
        worker.process.communicate()


if __name__ == "__main__":
    main()
