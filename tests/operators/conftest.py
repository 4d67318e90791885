import pytest
import torch

from ctlearn.operators.backends import first_use


@pytest.fixture(autouse=True)
def _kernels_as_asked(request, monkeypatch):
    """A test of the Triton kernels must never pass because the reference stood in for them."""
    backend = getattr(request.node, "callspec", None) and request.node.callspec.params.get("backend")
    if getattr(backend, "name", None) == "triton":
        monkeypatch.setattr(first_use, "fault", lambda *_: None)
        request.getfixturevalue("sanitizer")
        request.getfixturevalue("large_tiles")


@pytest.fixture
def large_tiles(monkeypatch):
    """The interpreter's time goes by programs, whatever their size."""
    if torch.cuda.is_available():
        return
    from ctlearn.operators.backends.gpu import backprojection, joseph, launch, poses

    monkeypatch.setattr(poses, "RAYS", 1024)
    monkeypatch.setattr(joseph, "BUSY_THREADS", 1)
    monkeypatch.setitem(joseph.RAY_TILES, "plane", joseph.RayTile(16, 128, 1, 1, 1))
    for module in (joseph, launch):
        monkeypatch.setattr(module, "transposing_tile", lambda ndim: (4096, 1) if ndim == 2 else (256, 16))
    monkeypatch.setitem(joseph.RAY_TILES, "short", joseph.RayTile(32, 16, 4, 2, 1))
    monkeypatch.setitem(joseph.VOXEL_TILES, "short", joseph.VoxelTile(16, 4, 8, 2, 3))
    monkeypatch.setitem(backprojection.BRICKS, 2, backprojection.Brick(16, 16, 1, 1))
    monkeypatch.setitem(backprojection.BRICKS, 3, backprojection.Brick(16, 16, 8, 1))


@pytest.fixture
def sanitizer(monkeypatch):
    """Fill new tensors with NaN, and fail if an interpreted kernel touches memory outside its arguments."""
    new_empty = torch.Tensor.new_empty

    def poisoned(*arguments, **options):
        tensor = new_empty(*arguments, **options)
        return tensor.fill_(torch.nan) if tensor.is_floating_point() else tensor

    monkeypatch.setattr(torch.Tensor, "new_empty", poisoned)
    if torch.cuda.is_available():
        return
    from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

    extents = []
    execute = GridExecutor.__call__

    def run(executor, *arguments, **options):
        tensors = [argument for argument in arguments if torch.is_tensor(argument)]
        extents[:] = [(tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes) for tensor in tensors]
        return execute(executor, *arguments, **options)

    def guard(name, pointers_at, mask_at):
        access = getattr(InterpreterBuilder, name)

        def checked(*arguments, **options):
            addresses = arguments[pointers_at].data[arguments[mask_at].data]
            if addresses.size:
                low, high = addresses.min(), addresses.max()
                assert any(start <= low and high < end for start, end in extents), f"{name} is out of bounds"
            return access(*arguments, **options)

        monkeypatch.setattr(InterpreterBuilder, name, checked)

    monkeypatch.setattr(GridExecutor, "__call__", run)
    guard("create_masked_load", 1, 2)
    guard("create_masked_store", 1, 3)
    guard("create_atomic_rmw", 2, 4)
