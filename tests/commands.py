"""The commands, run as a user runs them, with the tiny configs of tests/conf."""

import importlib
import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest

ROOT = Path(__file__).parents[1]
CONFIGS = ["--config-dir", str(ROOT / "tests/conf")]


def run(command, *arguments):
    """In this process, which saves the seconds that importing takes."""
    if command == "evaluate" and not any(str(word).startswith("figure") for word in arguments):
        arguments = (*arguments, "figure=false")  # which takes longer to draw than a tiny comparison takes
    argv = [f"ctlearn-{command}", *CONFIGS, *map(str, arguments)]
    with (
        mock.patch.object(sys, "argv", argv),
        mock.patch.dict(os.environ),
        mock.patch.object(warnings, "formatwarning", warnings.formatwarning),
    ):
        importlib.import_module(f"ctlearn.cli.{command}").main()


def failure(command, *arguments):
    """The message with which the command fails. It must be short."""
    with pytest.raises(SystemExit) as ended:
        run(command, *arguments)
    assert isinstance(ended.value.code, str)
    assert len(ended.value.code.splitlines()) <= 2
    return ended.value.code


def start_training(*arguments, **how):
    """In a process of its own."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, ROOT / "train.py", *CONFIGS, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, **how)
