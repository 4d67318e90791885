"""The commands. Hydra lives here only."""

import importlib
import sys
import warnings

from ctlearn.errors import InputError, choice

_COMMANDS = ("train", "infer", "simulate", "evaluate", "check")


def run(command: str, *arguments: object) -> None:
    """Run ctlearn-COMMAND in this process, where it knows the methods and networks that you registered."""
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
