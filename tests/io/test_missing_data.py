"""Data that is not there never reads as a value. Each test first reads the sound file."""

import h5py
import numpy as np
import pytest
import tifffile
from h5py import h5s

import ctlearn as ct
from ctlearn import InputError
from tests.dicom_files import ct_series
from tests.io.scans import BEAM, DEGREES, LINES, PARALLEL, VIEWS, assert_reads, findings, save_images

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HU = np.random.default_rng(0).integers(-1000, 1000, (3, 32, 32)).astype(np.float32)


def save(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def virtual(path, name, shape, parts):
    layout = h5py.VirtualLayout(shape, "f4")
    for index, source, part in parts:
        layout[index] = h5py.VirtualSource(source, "data", part)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset(name, layout, fillvalue=0)


@pytest.mark.parametrize(
    "views", [(np.s_[:6], np.s_[6:]), (np.s_[::2], np.s_[1::2])], ids=["halves", "turns"]
)
@pytest.mark.parametrize("loss", ["file", "dataset", "end", "chunk", "mapping"])
def test_a_virtual_dataset_needs_every_source(tmp_path, views, loss):
    parts = [(index, f"{k}.h5", (6, 3, 20)) for k, index in enumerate(views)]
    for index, name, _ in parts:
        save(tmp_path / name, data=VIEWS[index])
    virtual(path := tmp_path / "a.h5", "sinogram", VIEWS.shape, parts)
    assert_reads(LINES, path, BEAM)
    match loss:
        case "file":
            (tmp_path / "1.h5").unlink()
        case "dataset":
            save(tmp_path / "1.h5", other=VIEWS[:6])
        case "end":
            save(tmp_path / "1.h5", data=VIEWS[:5])
        case "chunk":
            with h5py.File(tmp_path / "1.h5", "w") as file:
                file.create_dataset("data", (6, 3, 20), "f4", chunks=(1, 3, 20))[:5] = VIEWS[:5]
        case "mapping":
            virtual(path, "sinogram", VIEWS.shape, parts[:1])
    with pytest.raises(InputError, match="no source at" if loss == "mapping" else r"1\.h5"):
        ct.read_scan(path, BEAM)


def test_numbered_sources_of_a_growing_virtual_dataset(tmp_path):
    for k in range(2):
        save(tmp_path / f"{k}.h5", data=VIEWS[6 * k : 6 * k + 6])
    space = h5s.create_simple(VIEWS.shape, (h5s.UNLIMITED, 3, 20))
    space.select_hyperslab((0, 0, 0), (h5s.UNLIMITED, 1, 1), (6, 1, 1), (6, 3, 20))
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_virtual(space, b"%b.h5", b"data", h5s.create_simple((6, 3, 20)))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        h5py.h5d.create(file.id, b"sinogram", h5py.h5t.NATIVE_FLOAT, space, settings)
    assert_reads(LINES, tmp_path / "a.h5", BEAM)


def test_gaps_between_modules_are_dead_pixels(tmp_path):
    counts = 1000 * np.exp(-VIEWS)
    save(tmp_path / "left.h5", data=counts[..., :18])
    save(tmp_path / "right.h5", data=counts[..., 19:])
    parts = [(np.s_[..., :18], "left.h5", (12, 3, 18)), (np.s_[..., 19:], "right.h5", (12, 3, 1))]
    virtual(tmp_path / "a.h5", "sinogram", VIEWS.shape, parts)
    assert "dead pixels 3" in findings(tmp_path / "a.h5", BEAM, flats=1000)
    assert_reads(LINES, tmp_path / "a.h5", BEAM, flats=1000)


@pytest.mark.parametrize(("name", "values"), [("sinogram", VIEWS), ("volume", HU)])
@pytest.mark.parametrize("loss", ["chunks", "everything", "raw file", "end of raw file", "fill value"])
def test_unwritten_values_are_refused(tmp_path, name, values, loss):
    def write(part):
        how = {"chunks": (1, *values.shape[1:])} if loss == "chunks" else {}
        how = {"external": [(tmp_path / "a.raw", 0, values.nbytes)]} if "raw" in loss else how
        with h5py.File(tmp_path / "a.h5", "w") as file:
            dataset = file.create_dataset(name, values.shape, "f4", **how)
            if loss == "fill value":
                dataset[:] = dataset.attrs["_FillValue"] = np.float32(-999.5)
            if part:
                dataset[:part] = values[:part]

    def read():
        path = tmp_path / "a.h5"
        return ct.read_volume(path, spacing=1).hu if name == "volume" else ct.read_scan(path, BEAM).sinogram

    write(len(values))
    np.testing.assert_array_equal(read(), HU if name == "volume" else LINES)
    (tmp_path / "a.raw").unlink(missing_ok=True)
    write(0 if loss in ("everything", "raw file") else 2)
    with pytest.raises(InputError, match=r"never written|a\.raw, which is missing or cut short|NaN"):
        read()


def test_a_raw_file_is_found_beside_its_header(tmp_path):
    LINES.tofile(tmp_path / "a.raw")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("sinogram", LINES.shape, "f4", external=[("a.raw", 0, LINES.nbytes)])
    assert_reads(LINES, tmp_path / "a.h5", BEAM)


@pytest.mark.parametrize("name", ["data", "data_white", "data_dark", "theta"])
@pytest.mark.parametrize("link", [h5py.ExternalLink("gone.h5", "/data"), h5py.SoftLink("/gone")])
def test_no_other_array_stands_in_for_a_broken_link(tmp_path, name, link):
    arrays = {"data": 900 * np.exp(-VIEWS) + 100, "theta": DEGREES}
    arrays |= {"data_white": np.full((1, 3, 20), 1000), "data_dark": np.full((1, 3, 20), 100)}
    save(tmp_path / "parts.h5", **{f"exchange/{key}": values for key, values in arrays.items()})
    save(path := tmp_path / "a.h5", exchange=h5py.ExternalLink("parts.h5", "/exchange"))
    assert_reads(LINES, path, bin_size=1, offset=0)
    save(path, **{f"exchange/{key}": values for key, values in (arrays | {name: link}).items()})
    with pytest.raises(InputError, match=f"exchange/{name} is a link to .*gone.*missing"):
        ct.read_scan(path, bin_size=1, offset=0)


def test_the_only_array_left_is_not_taken_for_the_scan(tmp_path):
    save(
        tmp_path / "a.h5",
        frames=h5py.ExternalLink("gone.h5", "/data"),
        preview=LINES[0],
        loop=h5py.SoftLink("/"),
    )
    with pytest.raises(InputError, match=r"gone\.h5.*dataset=NAME.*preview"):
        ct.read_scan(tmp_path / "a.h5", BEAM)
    assert_reads(LINES[0], tmp_path / "a.h5", BEAM, dataset="preview")


def test_our_own_file_is_checked_too(tmp_path):
    ct.write_scan(ct.Scan(LINES, BEAM), path := tmp_path / "a.h5")
    with h5py.File(path, "r+") as file:
        del file["sinogram"]
        file.create_dataset("sinogram", LINES.shape, "f4", chunks=(1, 12, 20))[:2] = LINES[:2]
    with pytest.raises(InputError, match=r"never written at index \[2, 0, 0\]"):
        ct.read_scan(path)


def test_preallocated_arrays_that_were_not_filled(tmp_path):
    np.save(tmp_path / "a.npy", LINES[0] * (np.arange(12) < 9)[:, None])
    with pytest.warns(UserWarning, match="3 of its 12 views show no sample, from view 9 on"):
        assert assert_reads(LINES[0, :9], tmp_path / "a.npy", BEAM).geometry == BEAM[:9]
    np.save(tmp_path / "a.npy", HU * np.array([1, 1, 0])[:, None, None])
    with pytest.warns(UserWarning, match="from slice 2 on, are all zero"):
        ct.read_volume(tmp_path / "a.npy", spacing=1)


def test_a_tiff_with_an_empty_tile(tmp_path):
    tiles = [HU[0, y : y + 16, x : x + 16] for y in (0, 16) for x in (0, 16)]
    how = {"shape": (32, 32), "dtype": "f4", "tile": (16, 16)}
    tifffile.imwrite(path := tmp_path / "a.tif", iter(tiles), **how)
    np.testing.assert_array_equal(ct.read_volume(path, spacing=1).hu, HU[:1])
    tifffile.imwrite(path, iter([*tiles[:3], None]), **how)
    with pytest.raises(InputError, match="never written"):
        ct.read_volume(path, spacing=1)


def test_an_ome_set_with_a_missing_file(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    sizes = 'SizeX="32" SizeY="32" SizeZ="3" SizeC="1" SizeT="1" '
    sizes += 'PhysicalSizeX="500" PhysicalSizeY="500" PhysicalSizeZ="2000"'
    for z in range(3):
        header = (
            '<?xml version="1.0"?>'
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">'
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="float" {sizes}>'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"z{z}.ome.tif", HU[z], description=header, metadata=None)
    volume = ct.read_volume(tmp_path / "z0.ome.tif")
    np.testing.assert_array_equal(volume.hu, HU)
    assert volume.spacing == (2, 0.5, 0.5)
    np.testing.assert_array_equal(ct.read_volume(tmp_path, spacing=1).hu, HU)
    (tmp_path / "z2.ome.tif").unlink()
    with pytest.raises(InputError, match="images that are not there"):
        ct.read_volume(tmp_path / "z0.ome.tif")


def test_links_and_placeholders_in_folders_are_named(tmp_path):
    last = ct_series(tmp_path / "ct") / "s3.dcm"
    for file in list(last.parent.iterdir()):
        last = max(last.with_suffix(""), file.rename(file.with_suffix("")))
    last.write_bytes(b"")
    with pytest.raises(InputError, match="s3: It is named like a slice"):
        ct.read_volume(tmp_path / "ct")
    last.unlink()
    try:
        last.symlink_to("gone")
    except OSError:
        pytest.skip("needs symbolic links")
    with pytest.raises(InputError, match="s3: It is a link to gone"):
        ct.read_volume(tmp_path / "ct")
    save_images(tmp_path / "views", "{}.tif", VIEWS[:11])
    (tmp_path / "views/11.tif").symlink_to("gone")
    with pytest.raises(InputError, match=r"11\.tif: It is a link to gone"):
        ct.read_scan(tmp_path / "views", PARALLEL)
