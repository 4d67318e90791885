"""Options mean what their docstrings say, and those that contradict each other are refused."""

import numpy as np
import pytest
import torch
import yaml

import ctlearn as ct
from ctlearn.cli.common import CONF
from ctlearn.io.checkpoint import migrate
from tests.studies import TINY


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("unet", {"network": {"width": 4}, "width": 8}, "width would have no effect beside network"),
        ("unet", {"network": {"width": 4}, "informed": True}, "informed=true contradicts network"),
        ("unet", {"informed": False, "mirrored": True}, "mirrored=true contradicts"),
        ("dl_piccs", {"start": "fbp", "informed": True}, "informed=true contradicts start=fbp"),
        ("dl_piccs", {"informed": False, "restore": 1}, "restore would have no effect"),
        ("dl_piccs", {"u2": {"name": "unet"}, "repeats": 2}, "repeats would have no effect"),
        ("wnet", {"norm": "batch", "informed": True}, "informed=true contradicts norm=batch"),
        ("wnet", {"informed": False, "informed_width": 8}, "informed_width would have no effect"),
        ("dual_net", {"guided": False, "informed": True}, "informed=true contradicts guided=false"),
    ],
)
def test_contradictory_options_are_refused(name, options, message):
    with pytest.raises(ct.InputError, match=message):
        ct.create(name, **options)


@pytest.mark.parametrize(
    ("name", "options", "part"),
    [
        ("unet", {"width": 6}, "refiner"),
        ("unet", {"width": 6, "folded": False}, "refiner"),
        ("dual_net", {"width": 6}, "image"),
        ("dual_net", {"width": 6, "guided": False}, "image"),
        ("wnet", {"width": 6}, "first"),
        ("wnet", {"informed_width": 6}, "second"),
    ],
)
def test_width_is_the_channels_of_the_first_level(name, options, part):
    network = getattr(ct.create(name, **options), part)
    assert next(layer for layer in network.modules() if isinstance(layer, torch.nn.Conv2d)).out_channels == 6


@pytest.mark.parametrize(
    ("name", "stored", "same"),
    [
        (
            "unet",
            {"width": 3, "levels": 2, "folded": True, "informed": True},
            {"width": 6, "levels": 3, "widest": 6},
        ),
        ("unet", {"width": 24, "network": {"width": 4}, "folded": True}, {"network": {"width": 4}}),
        ("wnet", {"width": 2, "informed": True}, {"width": 2, "informed_width": 8}),
        ("wnet", {"width": 2, "informed": True, "norm": "batch"}, {"width": 2, "norm": "batch"}),
        ("dual_net", {"width": 2, "informed": True}, {"width": 8}),
        ("dual_net", {"width": 2, "informed": True, "guided": False}, {"width": 2, "guided": False}),
        ("dl_piccs", {"start": "fbp", "informed": True, "repeats": 1, "restore": 1.0}, {"start": "fbp"}),
    ],
)
def test_the_options_of_an_older_checkpoint_build_its_networks(name, stored, same):
    weights = ct.create(name, **same).state_dict()
    migrated = migrate({"method": name, "options": stored, "weights": weights})
    built = ct.create(name, **migrated["options"]).state_dict()
    assert {key: x.shape for key, x in built.items()} == {key: x.shape for key, x in weights.items()}
    assert migrate(migrated)["options"] == migrated["options"]


@pytest.mark.parametrize("name", ["unet", "wnet", "dual_net", "dl_piccs"])
def test_a_paper_s_own_design_has_a_preset_whose_networks_see_the_image_alone(name):
    options = yaml.safe_load((CONF / "method" / f"{name}_paper.yaml").read_text())
    with torch.device("meta"):
        method = ct.create(options.pop("name"), **options)
    refiners = [part for part in method.modules() if isinstance(part, ct.methods.Refiner)]
    assert {type(refiner) for refiner in refiners} == {ct.methods.Refiner}


@pytest.mark.parametrize("ndim", [2, 3])
def test_lpd_learns_from_a_cone_beam(ndim):
    scan = ct.data.example_scan(cone=True, views=10)
    method = ct.create("lpd", iterations=1, width=2, memory=2, ndim=ndim)
    image = method(scan).image
    image.square().sum().backward()
    assert image.shape == scan.grid.shape
    assert all(weights.grad.any() for weights in method.parameters() if weights.ndim > 1)


def test_a_model_far_from_its_training_says_so():
    method = ct.create("unet", TINY.replace(views=30, photons=1e5), width=2)
    scan = method.acquisition.measure(torch.zeros(1, *TINY.grid.shape), np.random.default_rng(0))
    method.require_familiar(scan)
    with pytest.raises(ct.InputError, match="far from unet's training: it has 15 views, where about 30"):
        method.require_familiar(scan.replace(sinogram=scan.sinogram[:, ::2], geometry=scan.geometry[::2]))
    with pytest.raises(ct.InputError, match="1e\\+03 photons"):
        method.require_familiar(scan.replace(photons=1e3))


def test_dual_net_refuses_an_offset_detector():
    scan = ct.data.example_scan()
    with pytest.raises(ct.InputError, match="centred on the axis"):
        ct.create("dual_net", width=2).reconstruct(scan.replace(geometry=scan.geometry.replace(offset=20)))
