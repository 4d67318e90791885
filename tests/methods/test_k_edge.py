from pathlib import Path

import numpy as np
import pydicom
import pytest
import torch
import xraydb
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import ctlearn as ct
from ctlearn.physics.spectral import SpectralModel, components
from ctlearn.solvers.kedge import constrained_step, factorize, variances
from tests.commands import run
from tests.k_edge import counting, fan, regions, vials
from tests.polychromatic import WATER, exact_scan, mu, spectrum

BEAM, GRID = fan(80)


@pytest.fixture(scope="module")
def result():
    return ct.load("framelet", agents=["I", "gadolinium"]).reconstruct(vials(BEAM, GRID))


def test_iodine_and_gadolinium_are_measured_beside_bone(result):
    for inside, *truth in regions(GRID).values():
        assert [result.concentrations[name][inside].mean() for name in ("I", "Gd")] == pytest.approx(
            truth, abs=0.5
        )
    water = regions(GRID, 3)["water"][0]
    assert max(image[water].abs().max() for image in result.concentrations.values()) < 0.5


def test_the_images_and_the_audit_include_the_agents(result):
    inside = regions(GRID)["gadolinium"][0]
    for kev in (49, 52, 100):
        expected = mu(WATER, kev) + 6e-4 * xraydb.mu_elam("Gd", 1000.0 * kev)
        assert result.at(kev)[inside].mean() == pytest.approx(expected, rel=0.02)
    below, above = result.curves([-22, 39], [49, 52])[0]
    assert above - below > 250
    assert result.audit.summary()["residual"] < 1.5


def test_the_model_is_the_sum_over_all_energies_with_an_edge_inside_a_channel():
    tube, (mm, iodine, gold) = spectrum(80, 140), (150, 200.0, 100.0)
    agents = sum(
        path * xraydb.mu_elam(e, 1000 * tube.kev.numpy()) for e, path in (("I", iodine), ("Au", gold))
    )
    expected = -np.log(tube.weights.numpy() @ np.exp(-mm * mu(WATER, tube.kev) - agents / 1e4))
    paths = torch.tensor([*(mm * part for part in components("water")), iodine, gold])[:, None]
    assert SpectralModel(tube, ["I", "Au"])(paths)[:, 0].numpy() == pytest.approx(expected, abs=2e-4)


@given(st.integers(0, 1000), st.integers(3, 5))
def test_the_step_solves_its_constrained_problem(seed, n):
    rng = np.random.default_rng(seed)
    J = np.eye(n) + 0.1 * rng.random((n, n)) + np.pad([[0, 0.7]], ((0, n - 1), (0, n - 2)))
    H, x, g = J.T @ J, rng.random(n), rng.normal(size=n)
    factors = factorize({(i, j): torch.tensor([H[i, j]]) for i in range(n) for j in range(i, n)})
    lowest = [0, 0] + [-np.inf] * (n - 2)
    expected = lsq_linear(J, J @ (x + np.linalg.solve(H, g)), (lowest, np.inf), "bvls").x
    found = constrained_step(torch.tensor(x)[:, None], torch.tensor(g)[:, None], *factors)
    assert found[:, 0].numpy() == pytest.approx(expected, abs=5e-3)
    assert variances(*factors)[:, 0].numpy() == pytest.approx(np.linalg.inv(H).diagonal(), rel=5e-3)


@pytest.mark.parametrize(
    ("agents", "thresholds", "cause"),
    [
        (["I", "Gd"], (20, 33, 50), "4 unknowns in each voxel, but the scan has 3 energy channels"),
        ("I", (40, 50, 65, 85), "K edge at 33.2 keV, but the channels hold 40 to"),
        ("Ca", (20, 33, 50), "K edge at 4.0 keV"),
        (["I", "iodine"], (20,), "twice"),
        (["Iodin"], (20,), "agents: Unknown element 'Iodin'"),
    ],
)
def test_what_cannot_be_separated_is_refused_with_the_reason(agents, thresholds, cause):
    with pytest.raises(ct.InputError, match=cause):
        ct.load("framelet", agents=agents).reconstruct(vials(*fan(16), counting(thresholds)))


def test_three_tube_voltages_do_not_show_iodine():
    scan = exact_scan(*fan(16), spectrum(100, 120, 140), photons=1e6)
    with pytest.raises(ct.InputError, match=r"I looks like a mix of tissue\. It needs a threshold"):
        ct.load("framelet", agents="I").reconstruct(scan)


def test_two_edges_in_one_channel_are_warned_of_and_do_not_diverge():
    with pytest.warns(UserWarning, match="hardly show (Yb|Lu)'s K edge"):
        result = ct.load("framelet", agents=["Yb", "Lu"], subsets=4).reconstruct(
            vials(*fan(24), counting((20, 33, 50, 85)))
        )
    assert result.volume().hu.abs().max() < 3000


def test_a_cone_beam_without_a_stated_dose():
    beam, grid = (
        ct.ConeBeam(BEAM.angles[::2], 3, 50, 9.5, 9.5, 500, 1000, offset=0.25),
        ct.Grid((1, 40, 40), 5.4),
    )
    scan = vials(beam, grid, photons=2e6).replace(photons=None)
    found = (
        ct.load("framelet", agents=["I", "Gd"], subsets=8, agent_strength=0.3)
        .reconstruct(scan)
        .concentrations
    )
    for inside, *truth in regions(grid, 1).values():
        assert [image[inside].mean() for image in found.values()] == pytest.approx(truth, abs=1)


@pytest.mark.usefixtures("in_tmp_path")
def test_the_commands_store_concentrations_in_steps_far_below_one_mg_per_ml():
    radius = torch.hypot(*GRID.positions())
    ct.write_volume(ct.Volume(1000 * (radius < 70).float() - 1000, 2.7), "disc.nii")
    small = ["scanner={views:64,bins:64,bin_size:5}", "grid={shape:[48,48],spacing:3.2}", "pixel_size=null"]
    run(
        "simulate",
        "input=disc.nii",
        "acquisition=k_edge",
        "output=s.h5",
        *(f"acquisition.{s}" for s in small),
    )
    run("infer", "input=s.h5", "method=framelet", "method.agents=[I,Gd]", "method.subsets=8", "output=out")
    stored = pydicom.dcmread("out_Gd_mg_per_mL/00001.dcm")
    values = stored.pixel_array * float(stored.RescaleSlope) + float(stored.RescaleIntercept)
    assert (stored.RescaleType, values[23:25, 32:35].mean()) == ("MGML", pytest.approx(6, abs=0.5))
    assert len(np.unique(values.round(1))) > 20
    assert "Contrast agents" in Path("out.html").read_text("utf-8")


def test_it_runs_on_a_gpu(gpu):
    scan, method = vials(*fan(16)), ct.load("framelet", agents=["I", "Gd"], iterations=2, subsets=2)
    with gpu, gpu.device:
        found = method.reconstruct(scan.to(gpu.device)).companions()["Gd_mg_per_mL"].hu
    assert torch.allclose(found[0], method.reconstruct(scan).concentrations["Gd"], atol=0.01)
