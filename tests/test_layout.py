import graphlib
import subprocess
import sys

import grimp

import ctlearn as ct
from tests.commands import ROOT


def test_no_file_imports_itself_in_a_circle():
    graph = grimp.build_graph("ctlearn", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


def test_every_subpackage_is_reachable_from_a_bare_import():
    code = "import ctlearn as ct; ct.geometry.orbit, ct.nets.UNet, ct.methods.register, ct.data.Batch"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
    assert callable(ct.solvers.sirt)
    assert all(getattr(ct, name) for name in dir(ct))
