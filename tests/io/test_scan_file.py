import dataclasses
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.physics.spectrum import Spectrum

ANGLES = [0.1, 0.7, 2.0]
POSES = np.random.default_rng(0).normal(size=(4, 3, 3)) * np.array([99, 99, 1, 1])[:, None, None]
BEAMS = [
    ct.ParallelBeam(ANGLES, 5, 0.7, 0.25),
    ct.FanBeam(ANGLES[:1], 5, 1.3, 50, 90, "arc", -1.25),
    ct.ConeBeam(ANGLES, 2, 5, 0.9, 1.3, 50, 90, "flat", 0.5, -0.25, 3.0, -7.0),
    ct.ConeBeam(ANGLES, 2, 5, 0.9, 1.3, 50, 90, table=[0, 1, 3], source_shift=np.eye(3)),
    ct.PoseBeam(*POSES, 2, 5),
]


def full_scan(beam):
    return ct.Scan(
        torch.arange(2.0 * np.prod(beam.shape)).reshape(2, *beam.shape) / 8,
        beam,
        ct.Grid((3, 4, 6)[-beam.ndim :], (2.0, 0.5, 0.75)[-beam.ndim :], (1, -2, 3)[-beam.ndim :]),
        photons=[1e4, 2e4, 3e4, 4e4, 5e4],
        spectrum=Spectrum([40, 60, 80], [[1, 2, 1], [0, 1, 3]]),
        water=0.0205,
        electronic_noise=4.5,
        placement=[[0, 1, 0, 5], [-1, 0, 0, 6], [0, 0, 2.5, 7], [0, 0, 0, 1]],
        source={"StudyInstanceUID": "1.2.3", "StudyDescription": "Übersicht", "AccessionNumber": ""},
    )


def assert_same(found, expected):
    for field in dataclasses.fields(ct.Scan):
        a, b = getattr(found, field.name), getattr(expected, field.name)
        assert a.equal(b) and a.dtype == b.dtype if isinstance(b, torch.Tensor) else a == b, field.name


@pytest.mark.parametrize("beam", BEAMS, ids=str)
def test_everything_comes_back(tmp_path, beam):
    bare = ct.Scan(torch.rand(beam.shape, dtype=torch.float64), beam, photons=1e5 / 3)
    for scan in (full_scan(beam), bare):
        ct.write_scan(scan, tmp_path / "scan.h5", overwrite=True, identity=True)
        assert_same(ct.read_scan(tmp_path / "scan.h5"), scan)


def test_a_file_of_version_1_opens_whole():
    """The file is as the first release wrote it. Never write it again."""
    assert_same(ct.read_scan(Path(__file__).with_name("scan_v1.h5")), full_scan(BEAMS[3]))


def test_a_masked_file_of_version_1_opens_whole():
    """The file is as the second release wrote it. Never write it again."""
    mask = np.ones((2, 3, 5), bool)
    mask[0, 1, 2] = mask[1, :, 3] = False
    beam = ct.FanBeam(ANGLES, 5, 1.3, 50, 90, "arc", -1.25)
    source = {"PatientName": "Phantom^Water", "PatientID": "7", "StudyInstanceUID": "1.2.3"}
    expected = ct.Scan(torch.arange(30.0).reshape(2, 3, 5) / 8, beam, photons=1e4, mask=mask, source=source)
    assert_same(ct.read_scan(Path(__file__).with_name("scan_v1_masked.h5")), expected)


def test_who_was_scanned_is_stored_only_on_request(tmp_path):
    source = {"PatientName": "Phantom^Water", "PatientBirthDate": "19610203", "FrameOfReferenceUID": "1.2"}
    ct.write_scan(full_scan(BEAMS[0]).replace(source=source), tmp_path / "scan.h5")
    assert ct.read_scan(tmp_path / "scan.h5").source == {"FrameOfReferenceUID": "1.2"}
    assert b"Phantom" not in (tmp_path / "scan.h5").read_bytes()


def test_options_apply_to_a_stored_scan(tmp_path):
    scan = full_scan(BEAMS[0]).replace(spectrum=None, photons=[[[10.0]], [[20.0]]])
    ct.write_scan(scan, tmp_path / "scan.h5", identity=True)
    part = ct.read_scan(tmp_path / "scan.h5", slices=1, rotation_axis=1.5, grid={"shape": 12})
    assert part.sinogram.equal(scan.sinogram[1:])
    assert (part.photons.item(), part.geometry.offset, part.grid.spacing) == (20, 0.5, (1 / 6, 0.375))
    assert part.affine()[2].tolist() == [0, 0, 2.5, 9.5]
    assert_same(ct.read_scan(tmp_path / "scan.h5", scan.geometry), scan)
    with pytest.raises(ct.InputError, match="leave out: flats, geometry"):
        ct.read_scan(tmp_path / "scan.h5", "ge_lightspeed_vct", flats=1)


def test_nothing_is_replaced_unasked(tmp_path):
    (path := tmp_path / "scan.h5").write_text("mine")
    with pytest.raises(ct.InputError, match="overwrite=true"):
        ct.write_scan(full_scan(BEAMS[0]), path)
    with pytest.raises(ct.InputError, match=r"ends in \.h5"):
        ct.write_scan(full_scan(BEAMS[0]), tmp_path / "scan.npy")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_a_full_disk_keeps_the_old_file(tmp_path):
    resource = pytest.importorskip("resource")
    (path := tmp_path / "scan.h5").write_text("mine")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    large = ct.Scan(torch.rand(100_000, *BEAMS[0].shape), BEAMS[0])
    resource.setrlimit(resource.RLIMIT_FSIZE, (4 << 20, limits[1]))
    try:
        with pytest.raises(ct.InputError, match=r"scan\.h5: It could not be written"):
            ct.write_scan(large, path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_a_newer_version_is_refused(tmp_path):
    ct.write_scan(full_scan(BEAMS[0]), tmp_path / "scan.h5")
    with h5py.File(tmp_path / "scan.h5", "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(ct.InputError, match=r"version 2.*Upgrade"):
        ct.read_scan(tmp_path / "scan.h5")


@given(place=st.floats(0, 0.999), cut=st.booleans())
def test_damage_is_noticed_wherever_it_matters(tmp_path_factory, place, cut):
    data = bytearray(Path(__file__).with_name("scan_v1.h5").read_bytes())
    data[index := int(place * len(data))] ^= 0x10
    (path := tmp_path_factory.mktemp("damaged") / "scan.h5").write_bytes(data[:index] if cut else data)
    try:
        assert_same(ct.read_scan(path), full_scan(BEAMS[3]))  # the byte was padding
    except ct.InputError as error:
        assert str(error).startswith(f"{path}: It is cut short, damaged")  # noqa: PT017
