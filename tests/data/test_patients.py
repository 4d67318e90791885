import json
import os

import nibabel
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.data import patients as module
from ctlearn.data.patients import Patients
from ctlearn.data.simulated import ground_truth
from ctlearn.data.split import split_patients
from tests.dicom_files import ct_series
from tests.studies import TINY, write_patient, write_study

FLAT, DEEP = ct.Grid((8, 8)), ct.Grid((4, 8, 8))


def sizes(root, grid=FLAT, **options):
    patients = Patients(str(root), **options)
    return {name: len(images) for name, images in patients.images(patients.sources, grid).items()}


@pytest.mark.parametrize("layout", ["{patient}/{dose}_1mm", "{dose}_1mm/{patient}/{dose}_1mm"])
def test_aapm_folders_give_their_full_dose_series_or_their_pairs(tmp_path, layout):
    for patient in ("L067", "L506"):
        ct_series(tmp_path / layout.format(patient=patient, dose="full"), [0, 2, 4], PatientID="Anonymous")
        quarter = tmp_path / layout.format(patient=patient, dose="quarter")
        ct_series(quarter, [2, 4, 0, 6], SeriesInstanceUID="1.2.9", RescaleIntercept=-2038)
    assert sizes(tmp_path) == {"L067": 3, "L506": 3}
    assert sizes(tmp_path, series="QUARTER") == {"L067": 4, "L506": 4}
    with pytest.warns(UserWarning, match="no pair"):
        paired = Patients(str(tmp_path), pairs=True).images(["L067"], FLAT)["L067"]
    _, scanned, truth = ground_truth(paired, TINY.replace(grid=ct.Grid((12, 16), (1.5, 2.0))))
    assert (scanned.mean() - truth.mean()) * 1000 / 0.0192 == pytest.approx(10, abs=0.1)


def visit(folder, person, study):
    pixels = np.random.default_rng(study).integers(-1000, 100, (12, 16)).astype(np.int16)
    ct_series(folder, [0], stored=pixels, PatientID=person, StudyInstanceUID=f"1.2.{study}")


def test_aapm_s_download_is_split_by_person_from_its_top_folder(tmp_path):
    people = ["L067", "L096", "L109"]
    for k, (top, dose) in enumerate({"1mm B30": "full_1mm", "3mm D45": "full_3mm_sharp"}.items()):
        for n, name in enumerate(people):
            visit(tmp_path / "Training_Image_Data" / top / dose / name / dose, "Anonymous", 10 * k + n + 1)
    assert sizes(tmp_path) == sizes(tmp_path / "Training_Image_Data") == dict.fromkeys(people, 2)
    assert sizes(tmp_path, series="D45") == dict.fromkeys(people, 1)
    assert sorted(name for part in Patients(str(tmp_path)).parts.values() for name in part) == people


@pytest.mark.parametrize("shared", ["PatientID", "StudyInstanceUID"])
def test_one_person_s_folders_stay_in_one_part(tmp_path, shared):
    for k in range(10):
        person = k // 2 + 1
        visit(
            tmp_path / f"case{k}",
            *((f"id{person}", k + 1) if shared == "PatientID" else ("anonymous", person)),
        )
    for options in ({"seed": 0}, {"seed": 1}, {"test": ["case4"]}):
        people = [
            {int(name[4:]) // 2 for name in part}
            for part in Patients(str(tmp_path), **options).parts.values()
        ]
        assert sorted(map(len, people)) == [1, 1, 3]
    with pytest.raises(ct.InputError, match="case0 and case1 are one person"):
        _ = Patients(str(tmp_path), train=["case0"], test=["case1"]).parts


def test_folders_that_each_hold_everyone_are_refused(tmp_path):
    for kernel in ("soft", "sharp", "bone"):
        for k in (1, 2, 3):
            visit(tmp_path / kernel / f"case{k}", "anonymous", k)
    with pytest.raises(ct.InputError, match="the same people"):
        _ = Patients(str(tmp_path)).parts


def test_a_copy_under_another_name_is_not_held_out(tmp_path):
    write_patient(write_study(tmp_path) / "copy.nii", 0)
    with pytest.raises(ct.InputError, match="a, copy share images"):
        ct.training.SimulatedDataModule(tmp_path, TINY, train=["a"], test=["copy"]).train_dataloader()


@pytest.mark.filterwarnings("ignore:.*unlike HU")
@pytest.mark.parametrize(("offset", "scale"), [(1024, 1), (0, 1e-3), (-1024, 1)])
def test_volumes_that_are_not_in_hu_are_refused_every_time(tmp_path, offset, scale):
    hu = write_patient(tmp_path / "a.nii", 0)
    hu = (hu + np.random.default_rng(0).integers(-9, 9, hu.shape) + offset) * scale
    ct.write_volume(ct.Volume(hu, 11.0), tmp_path / "b.nii")
    for _ in range(2):
        with pytest.raises(ct.InputError, match=r"b\.nii.*unlike HU"):
            sizes(tmp_path)


def test_tcia_folders_give_their_full_dose_images(tmp_path):
    ct_series(tmp_path / "L004/study 1/1.000000-Full Dose Images-123", [0, 2, 4])
    ct_series(tmp_path / "L004/study 2/1.000000-Low Dose Images-456", [0, 2], SeriesInstanceUID="1.2.9")
    (tmp_path / "LICENSE").write_text("CC BY")
    assert sizes(tmp_path) == {"L004": 3}


def test_a_lone_low_dose_series_is_ordinary_data(tmp_path):
    ct_series(tmp_path / "a", SeriesDescription="LOW DOSE CHEST")
    assert sizes(tmp_path) == {"a": 4}


@pytest.mark.filterwarnings("ignore:.*unlike HU")
def test_lone_slices_serve_2d_methods_only(tmp_path):
    ct_series(tmp_path / "lone", [0, 70])
    ct_series(tmp_path / "mixed/one", [0, 2, 4, 6])
    ct_series(tmp_path / "mixed/two", [-50], SeriesInstanceUID="1.2.9")
    assert sizes(tmp_path) == {"lone": 2, "mixed": 5}
    with pytest.warns(UserWarning, match="no contiguous .* in lone"):
        assert sizes(tmp_path, DEEP) == {"mixed": 1}


@pytest.mark.filterwarnings("ignore:.*unlike HU")
def test_nifti_files_are_patients_and_masks_are_not_images(tmp_path):
    write_patient(tmp_path / "one.nii.gz", 0)
    write_patient(tmp_path / "two/ct.nii", 1)
    nibabel.save(nibabel.Nifti1Image(np.ones((9, 9, 7), np.uint8), np.eye(4)), tmp_path / "two/mask.nii")
    assert sizes(tmp_path) == {"one": 3, "two": 3}


def test_the_cache_decodes_once_and_notices_a_changed_source(tmp_path, monkeypatch):
    file, decoded = tmp_path / "root/a/ct.nii", []
    find = module.find_series
    monkeypatch.setattr(module, "find_series", lambda *a: decoded.append(1) or find(*a))

    def read():
        images = Patients(str(tmp_path / "root"), cache=str(tmp_path / "cache")).images(["a"], FLAT)["a"]
        return torch.cat([image.read()[0].hu for image in images])

    first = write_patient(file, 0)
    np.testing.assert_array_equal(read(), first)
    np.testing.assert_array_equal(read(), first)
    assert len(decoded) == 1
    running = Patients(str(tmp_path / "root"), cache=str(tmp_path / "cache")).images(["a"], FLAT)["a"][0]
    before = file.stat()
    second = write_patient(file, 1)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))  # as `cp -p` leaves it
    np.testing.assert_array_equal(read(), second)
    np.testing.assert_array_equal(running.read()[0].hu, first[:1])  # another run still reads the older entry


@given(st.sets(st.text(min_size=1, max_size=4), min_size=3, max_size=40), st.integers(0, 999))
def test_every_patient_is_in_exactly_one_part(names, seed):
    split = split_patients(names, seed, {})
    assert sorted(name for part in split.values() for name in part) == sorted(names)
    assert all(split.values())
    assert split == split_patients(sorted(names, reverse=True), seed, {})


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("split.json", json.dumps({"train": ["a", "007"], "val": ["b"], "test": ["é"]}).encode()),
        ("split.yaml", "train: [a, 007]\nvalidation: [b]\ntest: [é]\n".encode()),
        ("split.csv", "patient,part\na,train\n007,train\nb,val\né,test\n".encode()),
        (
            "split.csv",
            "My split\r\nPart;Patient\r\nTrain;a\r\ntrain;007\r\n\r\nval;b\r\ntest;é".encode("utf-16"),
        ),
    ],
)
def test_a_split_file_means_the_same_however_it_was_saved(tmp_path, name, contents):
    root = write_study(tmp_path / "root", ["a", "b", "007", "é", "unused"])
    (tmp_path / name).write_bytes(contents)
    parts = Patients(str(root), split=str(tmp_path / name)).parts
    assert parts == {"train": ["007", "a"], "val": ["b"], "test": ["é"]}


def test_a_mistyped_first_row_is_not_taken_for_a_header(tmp_path):
    (tmp_path / "split.csv").write_text("a,tran\nb,test\n")
    with pytest.raises(ct.InputError, match="tran"):
        _ = Patients(str(write_study(tmp_path / "root")), split=str(tmp_path / "split.csv")).parts


def test_an_accent_matches_in_either_of_its_encodings():
    assert split_patients(["e\u0301", "b"], 0, {"test": ["\u00e9"]})["test"] == ["e\u0301"]


@pytest.mark.parametrize(
    ("lists", "named"), [({"test": ["z"]}, "no such patient"), ({"test": ["a"], "val": ["a"]}, "a has two")]
)
def test_a_wrong_split_is_named(lists, named):
    with pytest.raises(ct.InputError, match=named):
        split_patients("abc", 0, lists)


def test_the_starter_weights_have_the_default_split(real_data):
    more = {"more": str(real_data / "more_patients"), "exclude": ["LIDC-IDRI-0314"]}
    trained, default = (Patients(str(real_data / "patients"), **options).parts for options in (more, {}))
    assert (trained["val"], trained["test"]) == (default["val"], default["test"])
    for name in ("unet", "dl_piccs", "dual_net", "wnet", "vsr"):
        assert ct.load(name).history["split"] == trained


@pytest.mark.parametrize("grid", [ct.Grid((128, 128), 3.0), ct.Grid((24, 96, 96), (12.0, 4.0, 4.0))], ids=str)
def test_phantoms_hold_air_lung_fat_tissue_and_bone(grid):
    images = Patients().images(["phantom-003"], grid)["phantom-003"]
    hu = torch.cat([image.read()[0].hu for image in images])
    for low, high in [(-1000, -990), (-920, -700), (-130, -70), (20, 120), (300, 1600)]:
        assert ((hu >= low) & (hu <= high)).float().mean() > 0.002
    assert (hu[:, [0, -1]] == -1000).all()


def test_a_pattern_leaves_patients_out_and_must_match_some(tmp_path):
    write_study(tmp_path, ["a1", "a2", "b1"])
    assert list(Patients(str(tmp_path), exclude=["a*"]).sources) == ["b1"]
    with pytest.raises(ct.InputError, match=r"data\.exclude"):
        list(Patients(str(tmp_path), exclude=["c*"]).sources)
