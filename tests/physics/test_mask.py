import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.physics.audit import audit
from ctlearn.physics.long_object import pad_long_object
from ctlearn.physics.noise import add_noise, inverse_variance
from tests.exact import Disc, relative_error
from tests.operators.cases import turn

GRID, BEAM = ct.Grid((48, 48), 4.0), ct.FanBeam(turn(60), 96, 4.0, 400, 700, offset=0.25)
BODY = [Disc((5, -3), 80, 0.0192), Disc((30, 10), 15, 0.01)]
TRUTH = sum(shape.image(GRID) for shape in BODY)


def noisy():
    return add_noise(sum(shape.exact_line_integrals(BEAM) for shape in BODY), torch.tensor(1e5), 0)


@given(st.lists(st.booleans(), min_size=1, max_size=12).filter(any))
def test_ignored_rays_are_interpolated_whatever_they_held(used):
    y, bins = np.random.default_rng(0).random((2, len(used))), np.arange(len(used))
    scan = ct.Scan(np.where(used, y, np.nan), ct.ParallelBeam([0, 1], len(used), 1.0), mask=used)
    assert scan.sinogram.numpy() == pytest.approx(np.stack([np.interp(bins, bins[used], v[used]) for v in y]))
    assert (inverse_variance(scan) > 0).tolist() == [used] * 2


@pytest.mark.parametrize("name", ["fbp", "sirt", "cgls", "tv"])
def test_methods_and_the_audit_ignore_masked_rays(name):
    y, mask = noisy(), torch.rand(BEAM.shape) > 0.1
    mask[7], mask[:, 30:32] = False, False
    clean = ct.load(name).reconstruct(ct.Scan(y, BEAM, GRID, 1e5)).image
    scan = ct.Scan(y.where(mask, 50), BEAM, GRID, 1e5, mask=mask)
    image = ct.load(name).reconstruct(scan).image
    assert relative_error(image, TRUTH) < 1.5 * relative_error(clean, TRUTH)
    assert not audit(TRUTH, scan).flagged.any()
    assert audit(TRUTH + Disc((-30, 20), 10, 0.004).image(GRID), scan).flagged.any()


@pytest.mark.parametrize(
    ("name", "options"), [("sirt", {"subsets": 1}), ("cgls", {}), ("tv", {"iterations": 80})]
)
def test_masking_views_is_like_dropping_them(name, options):
    y, kept, method = noisy().double(), torch.arange(60) < 40, ct.load(name, **options)
    masked = method.reconstruct(ct.Scan(y, BEAM, GRID, 1e5, mask=kept[:, None]))
    dropped = method.reconstruct(ct.Scan(y[kept], BEAM[kept], GRID, 1e5))
    assert relative_error(masked.image, dropped.image) < 0.01
    assert masked.audit.residual == pytest.approx(float(dropped.audit.residual), rel=0.1)


def test_a_slice_that_is_ignored_throughout_is_empty():
    scan = ct.Scan(noisy().expand(2, -1, -1), BEAM, GRID, mask=torch.tensor([True, False])[:, None, None])
    result = ct.load("tv", iterations=3).reconstruct(scan)
    assert not result.image[1].any()
    assert result.audit.map.isfinite().all()


def test_the_mask_follows_its_rays(tmp_path):
    mask = torch.rand(5, 1, 96) > 0.2
    scan = ct.Scan(noisy().expand(5, -1, -1), BEAM, GRID, mask=mask)
    assert torch.cat([batch.mask for batch in scan.batches(2)]).equal(mask)
    assert scan.to("meta").mask.is_meta
    ct.write_scan(scan, tmp_path / "scan.h5")
    back = ct.read_scan(tmp_path / "scan.h5", slices=[1, 3])
    assert back.mask.equal(mask[1:4])
    assert back.sinogram.equal(scan.sinogram[1:4])

    beam, mask = ct.ConeBeam(turn(6), 20, 8, 1.0, 1.0, 100, 200), torch.rand(6, 20, 8) > 0.2
    y = torch.arange(960.0).reshape(beam.shape)
    cut, _ = pad_long_object(ct.Scan(y, beam, ct.Grid((2, 4, 4), 0.5), mask=mask))
    assert cut.geometry.rows < 20
    assert mask.flatten()[cut.sinogram[cut.mask].long()].all()


@pytest.mark.parametrize(
    ("mask", "message"),
    [(np.ones(60, bool), "mask is 60, which does not broadcast"), (np.linspace(0, 1, 96), "true or false")],
)
def test_a_bad_mask_is_named(mask, message):
    with pytest.raises(ct.InputError, match=message):
        ct.Scan(noisy(), BEAM, mask=mask)
