import os
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.io import checkpoint
from ctlearn.io.checkpoint import Checkpoint, read_checkpoint, write_tensors

OPTIONS = {"width": 4, "folded": True, "informed": True, "widest": 8}
CONTENTS = Checkpoint("unet", OPTIONS, {"views": [1, 2, 3]}, {"w": torch.arange(500.0)}, {}).to_dict()


class MakesAFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_checkpoint_comes_back(tmp_path):
    write_tensors(CONTENTS, tmp_path / "model.ckpt")
    found = read_checkpoint(tmp_path / "model.ckpt")
    assert found[:3] == ("unet", OPTIONS, {"views": [1, 2, 3]})
    assert found.weights["w"].tolist() == list(range(500))


@pytest.mark.parametrize("zipped", [True, False])
def test_one_that_would_run_code_is_refused(tmp_path, zipped):
    contents = CONTENTS | {"history": {"note": MakesAFolder(tmp_path / "ran")}}
    path = tmp_path / "model.ckpt"
    torch.save(contents, path) if zipped else path.write_bytes(pickle.dumps(contents, protocol=2))
    with pytest.raises(ct.InputError, match=r"model\.ckpt: Refused.*could run code"):
        ct.load(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2, newer.*Upgrade"),
        ({"format": None}, "not a ctlearn checkpoint"),
        ({"weights": [1]}, "damaged.*'weights'"),
        ({"method": "os.system"}, "Unknown method 'os.system'"),
    ],
)
def test_one_that_this_release_cannot_use(tmp_path, change, message):
    torch.save(CONTENTS | change, tmp_path / "model.ckpt")
    with pytest.raises(ct.InputError, match=f"model.ckpt: [^\n]*{message}[^\n]*$"):
        ct.load(tmp_path / "model.ckpt")


@given(share=st.floats(0, 0.999))
def test_one_that_is_cut_short(tmp_path_factory, share):
    write_tensors(CONTENTS, path := tmp_path_factory.mktemp("cut") / "model.ckpt")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ct.InputError, match=r"model\.ckpt: It is cut short"):
        read_checkpoint(path)


def test_one_with_a_damaged_weight(tmp_path):
    write_tensors(CONTENTS, path := tmp_path / "model.ckpt")
    weight = torch.tensor([498.0, 499.0]).numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weight, bytes(8)))
    with pytest.raises(ct.InputError, match="damaged"):
        read_checkpoint(path)


def test_a_tilde_is_the_home_folder(tmp_path, in_tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    ct.save(ct.create("unet", width=2), "~/model.ckpt")
    assert list(tmp_path.rglob("*.ckpt")) == [home / "model.ckpt"]
    assert ct.load("~/model.ckpt").options["width"] == 2
    (home / "tube.csv").write_text("keV,signal\n40,1\n80,1\n")
    assert ct.read_spectrum("~/tube.csv").mean_kev().tolist() == [60]


def test_an_option_that_was_set_after_construction_is_stored(tmp_path):
    method = ct.create("dl_piccs", u1={"width": 2}, u2={"width": 2})
    method.restore = 0.0
    ct.save(method, tmp_path / "model.ckpt")
    assert ct.load(tmp_path / "model.ckpt").restore == 0


@pytest.mark.parametrize(("saved", "loaded"), [(True, False), (False, True)])
def test_a_compiled_network_and_a_plain_one_take_each_other_s_weights(tmp_path, saved, loaded):
    def network(compiled):
        plain = torch.nn.Sequential(torch.nn.Conv2d(1, 1, 3, padding=1))
        return torch.compile(plain, backend="eager") if compiled else plain

    method = ct.create("unet", network=network(saved))
    ct.save(torch.compile(method, backend="eager"), tmp_path / "model.ckpt")
    again = ct.load(tmp_path / "model.ckpt", network=network(loaded))
    torch.testing.assert_close(list(again.parameters()), list(method.parameters()))


def test_a_method_s_migration_reaches_the_state_that_a_run_resumes_from(tmp_path, monkeypatch):
    def widen(options, weights):
        return options | {"inputs": 501}, {"w": torch.nn.functional.pad(weights["w"], (0, 1))}

    monkeypatch.setitem(checkpoint._METHOD_STEPS, "unet", widen)
    training = {"state_dict": {"method.w": CONTENTS["weights"]["w"]}, "optimizer_states": [{"state": {}}]}
    write_tensors(CONTENTS | training, tmp_path / "last.ckpt")
    found = checkpoint.read_tensors(tmp_path / "last.ckpt")
    assert found["options"]["inputs"] == len(found["state_dict"]["method.w"]) == 501
    assert found["optimizer_states"] == []
