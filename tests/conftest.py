import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # each worker has one core, and so do the processes that it starts
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this once, when anything first imports it


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def _cache_outside_the_home_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real CT that docs/development.md describes."""
    if not (root := os.environ.get("CTLEARN_TEST_DATA")):
        pytest.skip("needs real CT data: set CTLEARN_TEST_DATA")
    return Path(root).resolve()


@pytest.fixture
def registries():
    """Forgets the methods and networks that a test registers."""
    from ctlearn.methods.common import registry
    from ctlearn.nets.registry import _NETWORKS

    registry.names()
    with mock.patch.dict(registry._METHODS), mock.patch.dict(_NETWORKS[2]), mock.patch.dict(_NETWORKS[3]):
        yield


@pytest.fixture(params=["cuda", "mps"])
def gpu(request):
    """A stand-in for each kind of GPU, which a test enters with `with gpu:`."""
    from tests.fake_gpu import FakeGPU

    return FakeGPU(request.param)


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
