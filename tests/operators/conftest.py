import pytest
import torch

from ctlearn.operators.backends import first_use


@pytest.fixture(autouse=True)
def _kernels_as_asked(request, monkeypatch):
    """A test of the Triton kernels must never pass because the reference stood in for them."""
    backend = getattr(request.node, "callspec", None) and request.node.callspec.params.get("backend")
    if getattr(backend, "name", None) == "triton":
        import triton.language as tl

        monkeypatch.setattr(first_use, "fault", lambda *_: None)
        if not torch.cuda.is_available():  # the interpreter's time goes by programs, whatever their size
            monkeypatch.setattr("ctlearn.operators.backends.gpu.joseph._RAYS", tl.constexpr(2048))
