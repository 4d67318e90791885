"""The commands. Hydra lives here only."""

import importlib
import sys
import warnings

from ctlearn.errors import InputError, choice

_COMMANDS = ("train", "infer", "simulate", "evaluate", "check")


def run(command: str, *arguments: object) -> None:
    """Run one of the commands in this process, where it knows the methods and networks that you registered.

    A mistake in the arguments raises `InputError`.

    Args:
        command: "train", "infer", "simulate", "evaluate" or "check".
        arguments: The words of the command line, each as "key=value".

    >>> import ctlearn as ct
    >>> ct.write_scan(ct.data.example_scan(), "scan.h5")
    >>> ct.run("infer", "input=scan.h5", "method=fbp", "output=image.nii", "report=false")
    scan.h5: 1 × 60 × 64 rays of a FanBeam, ...
    Wrote image.nii
    """
    module = importlib.import_module(f"{__name__}.{choice('command', command, _COMMANDS)}")
    before = sys.argv, warnings.formatwarning
    sys.argv = [f"ctlearn-{command}", *map(str, arguments)]
    try:
        module.main()
    except SystemExit as ended:
        if isinstance(ended.code, str):
            raise InputError(ended.code.removeprefix("Error: ")) from None
        if ended.code:
            raise
    finally:
        sys.argv, warnings.formatwarning = before
