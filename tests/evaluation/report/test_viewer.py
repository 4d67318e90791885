"""The report in headless Chromium, used as a reader would. What it shows is compared with the arrays."""

import base64
import io
import os
import shutil

import nibabel
import numpy as np
import pytest
from PIL import Image

import ctlearn as ct
from ctlearn.evaluation.compare import Comparison, Example
from ctlearn.evaluation.report import pages, write_comparison_report, write_reconstruction_report
from ctlearn.evaluation.tables import Table
from tests.reports import attenuation, known, tissue

SHAPE, SPACING = (6, 10, 14), (2.5, 1.0, 0.75)
HU, FIRST = tissue(SHAPE), tissue(SHAPE, seed=1)
INDEX = np.stack(np.indices(SHAPE), -1)


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    names = (os.environ.get("CTLEARN_TEST_BROWSER"), "chromium", "chromium-browser", "google-chrome")
    if not (program := next(filter(None, map(shutil.which, filter(None, names))), None)):
        pytest.skip("needs Chromium: install it, or set CTLEARN_TEST_BROWSER")
    with api.sync_playwright() as driver:
        # With no name resolution, the browser's own services stay quiet too.
        options = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
        yield driver.chromium.launch(executable_path=program, args=options)


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a result's report, or else report.html. No page may report an error or ask for another file."""
    path, faults, opened = tmp_path / "report.html", [], []

    def visit(result=None, script=True, **device):
        if result is not None:
            write_reconstruction_report(path, result, "A title")
        page = browser.new_page(
            **{"viewport": {"width": 1200, "height": 800}} | device, java_script_enabled=script
        )
        opened.append(page)
        page.set_default_timeout(180_000)  # a busy machine is no failure
        page.on("pageerror", faults.append)
        page.on("console", faults.append)
        page.on("request", lambda asked: asked.url == path.as_uri() or faults.append(asked.url))
        page.goto(path.as_uri())
        return Reader(page) if script else page

    yield visit
    for page in opened:
        page.close()
    assert not faults


class Reader:
    """Expects a plane to be as large as fits its canvas, centred, and in its true proportions."""

    def __init__(self, page):
        self.page = page
        page.get_by_label("Interpolate").uncheck()
        page.get_by_label("Crosshair", exact=True).uncheck()

    def canvas(self, plane=0):
        return self.page.locator("canvas").nth(plane)

    def settle(self):
        self.page.evaluate("new Promise(requestAnimationFrame)")

    def places(self, shape=SHAPE[1:], spacing=SPACING[1:], plane=0):
        """Return (row, column, 2): the (x, y) on the canvas of each voxel's centre."""
        box = self.canvas(plane).bounding_box()
        room, size = np.array([box["height"], box["width"]]), np.multiply(shape, spacing)
        scale = min(room / size)
        centres = (np.stack(np.indices(shape), -1) + 0.5) * spacing
        return ((room - scale * size) / 2 + scale * centres)[..., ::-1]

    def colours(self, places, plane=0):
        self.settle()
        uri = self.canvas(plane).evaluate("canvas => canvas.toDataURL()")
        picture = np.array(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))).convert("RGB"))
        return picture[places[..., 1].astype(int), places[..., 0].astype(int)].astype(int)

    def move(self, place, plane=0):
        box = self.canvas(plane).bounding_box()
        self.page.mouse.move(box["x"] + place[0], box["y"] + place[1])

    def drag(self, start, end, button="left"):
        self.move(start)
        self.page.mouse.down(button=button)
        self.move(end)
        self.page.mouse.up(button=button)

    def values(self):
        self.settle()
        rows = self.page.locator(".values tr").all_inner_texts()
        return dict(row.split("\t") for row in rows) | {"at": self.page.inner_text(".index")}

    def window(self):
        self.settle()
        return [float(self.page.get_by_label(name).input_value()) for name in ("Level", "Width")]

    def press(self, *keys, plane=0):
        self.canvas(plane).focus()
        for key in keys:
            self.page.keyboard.press(key)


def assert_grey(colours, hu, level=40, width=400):
    """A label may cover a few of the voxels' centres."""
    expected = np.clip((hu - level) / width + 0.5, 0, 1) * 255
    assert (np.abs(colours - expected[..., None]).max(-1) <= 1).mean() > 0.93


def at(z, y, x):
    return f"z {z}, y {y}, x {x}"


def test_three_planes_show_the_array_as_radiologists_view_it(visit, tmp_path):
    reader = visit(known(HU, SPACING))
    reader.move(reader.places()[2, 9])
    reader.page.mouse.down()
    reader.page.mouse.up()
    # The patient's left and back are right and down, and the head is up.
    cuts = {"axial": np.s_[3], "coronal": np.s_[::-1, 2], "sagittal": np.s_[::-1, :, 9]}
    for plane, (name, cut) in enumerate(cuts.items()):
        assert reader.canvas(plane).get_attribute("aria-label").startswith(name)
        places = reader.places(HU[cut].shape, np.delete(SPACING, plane), plane)
        assert_grey(reader.colours(places, plane), HU[cut])
        for voxel in ((0, 0), (-1, 3), (1, -1)):
            reader.move(places[voxel], plane)
            shown = reader.values()
            assert (shown["at"], shown["image"]) == (at(*INDEX[cut][voxel]), f"{HU[cut][voxel]:.0f} HU")
    assert reader.page.inner_text(".position") == "LPS, DICOM: (1.9, 4.5, 10.0) mm"
    ct.write_volume(known(HU, SPACING).volume(), tmp_path / "image.nii")
    x, y, z, _ = nibabel.load(tmp_path / "image.nii").affine @ [9, 9, 4, 1]
    assert reader.page.inner_text(".nifti") == f"RAS, NIfTI: ({x:.1f}, {y:.1f}, {z:.1f}) mm"


def test_the_mouse_scrolls_windows_zooms_and_pans(visit):
    reader = visit(known(HU, SPACING))
    places, page = reader.places(), reader.page
    reader.move(places[3, 4])
    page.mouse.wheel(0, 100)
    page.get_by_text(at(2, 3, 4)).wait_for()
    page.get_by_label("Window preset").select_option("Lung")
    assert_grey(reader.colours(places), HU[2], -600, 1500)
    page.get_by_label("Window preset").select_option("Soft tissue")
    reader.drag(places[5, 7], places[6, 5])
    level, width = reader.window()
    assert level > 60
    assert width < 300
    assert (
        np.abs(
            reader.colours(places)[2:-2, 2:-2, 0]
            - np.clip((HU[2, 2:-2, 2:-2] - level) / width + 0.5, 0, 1) * 255
        ).max()
        < 3
    )

    reader.move(fixed := places[3, 4])
    page.keyboard.down("Control")
    for _ in range(3):
        page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    page.get_by_text("2.2 ×").wait_for()
    zoomed = fixed + 2.2 * (places - fixed)
    reader.move(zoomed[5, 7])
    assert reader.values()["at"] == at(2, 5, 7)
    reader.drag(zoomed[5, 7], zoomed[4, 5], "right")
    reader.move(fixed)
    assert reader.values()["at"] == at(2, 4, 6)

    box = reader.canvas().bounding_box()
    middle = np.array([box["width"], box["height"]]) / 2
    reader.move(middle)
    there = reader.values()["at"]
    reader.move(fixed)
    reader.press("+", "+", "+")
    unmoved = reader.values()["at"]
    reader.move(middle)
    assert reader.values()["at"] == there
    reader.move(fixed)
    assert reader.values()["at"] == unmoved != at(2, 4, 6)


def test_fingers_scroll_zoom_and_pan_and_leave_the_window_alone(visit):
    phone = {"viewport": {"width": 390, "height": 600}, "has_touch": True, "is_mobile": True}
    reader = visit(known(HU, SPACING), **phone)
    page, places = reader.page, reader.places()
    screen = page.context.new_cdp_session(page)

    def touch(*paths):
        box = reader.canvas().bounding_box()
        steps = np.linspace(*np.swapaxes(paths, 0, 1), 4) + np.array([box["x"], box["y"]])
        for kind, points in zip(["touchStart", *["touchMove"] * 3, "touchEnd"], [*steps, []], strict=True):
            fingers = [{"x": x, "y": y, "id": k} for k, (x, y) in enumerate(points)]
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
        reader.settle()

    page.evaluate("scrollTo(0, 0)")
    touch([places[3, 9]] * 2)
    readout = page.locator(".readout").first
    assert readout.inner_text() == f"{HU[3, 3, 9]:.0f} HU"
    assert 0 < readout.bounding_box()["y"] < 580
    touch([(100, 150), (160, 150)])
    assert reader.values()["at"] == at(5, 3, 9)
    touch([(160, 150), (130, 150)], [(220, 150), (250, 150)])
    assert page.get_by_label("Zoom", exact=True).inner_text() == "2 ×"
    before = readout.bounding_box()
    touch([(250, 200), (190, 200)])
    assert readout.bounding_box()["x"] == pytest.approx(before["x"] - 60, abs=2)
    assert page.evaluate("[scrollY, visualViewport.scale]") == [0, 1]
    touch([(100, 150), (170, 150)], [(280, 150), (210, 150)])
    touch([(100, 280), (100, 130)])
    page.wait_for_function("() => scrollY > 50")
    assert reader.window() == [40, 400]


def test_the_keys_do_it_all(visit):
    reader = visit(known(HU, SPACING, {"first": FIRST}))
    reader.page.mouse.move(0, 0)
    reader.press("ArrowRight", "ArrowUp", "ArrowUp", "PageUp")
    assert reader.values() == {
        "first": f"{FIRST[4, 3, 8]:.0f} HU",
        "image": f"{HU[4, 3, 8]:.0f} HU",
        "audit of image": "0.0 σ",
        "at": at(4, 3, 8),
    }
    reader.press("ArrowDown", "Shift+ArrowLeft", "End", plane=1)
    assert reader.values()["at"] == at(3, 9, 0)
    reader.press("4", "+", "+")
    assert (reader.window(), reader.page.get_by_label("Zoom", exact=True).inner_text()) == ([40, 80], "2 ×")
    reader.press("0")
    reader.page.get_by_label("Level").fill("-20")
    assert_grey(reader.colours(reader.places()), HU[3], level=-20)
    reader.page.get_by_label("Window preset").focus()
    reader.page.keyboard.press("PageDown")
    assert (reader.values()["at"], reader.window()) == (at(2, 9, 0), [-20, 400])  # in the plane used last

    before = reader.canvas(2).bounding_box()
    for back in ("Enter", "Escape", None):
        reader.press("Enter", plane=2)
        assert reader.canvas(2).bounding_box()["height"] > 1.9 * before["height"]
        if back:
            reader.press(back, plane=2)
        else:
            reader.canvas(2).dblclick()
            reader.page.mouse.move(0, 0)
        assert reader.canvas(2).bounding_box() == before
    assert reader.values()["at"] == at(2, 9, 0)


def test_a_wipe_parts_two_stages_and_overlays_colour_only_their_voxels(visit):
    deviations, iodine = np.full(SHAPE, 4.0), np.zeros(SHAPE)
    deviations[1, 2, 11], deviations[1, 7, 9], iodine[1, 4, 3] = 12, -9, 7.25
    reader = visit(known(HU, SPACING, {"first": FIRST}, deviations, {"I_mg_per_mL": (iodine, "mg/mL")}))
    places, page = reader.places(), reader.page
    page.get_by_label("Compare").select_option("first")
    reader.drag((places[5, 6] + places[5, 7]) / 2, (places[5, 3] + places[5, 4]) / 2)
    assert_grey(reader.colours(places), np.hstack([FIRST[3, :, :4], HU[3, :, 4:]]))
    reader.press("x")
    assert_grey(reader.colours(places), np.hstack([HU[3, :, :4], FIRST[3, :, 4:]]))

    page.get_by_text("Show it").click()
    assert (reader.values()["at"], reader.values()["audit of image"]) == (at(1, 2, 11), "12.0 σ")
    colours = reader.colours(places)
    warmth = (colours[..., 0] - colours[..., 2])[1:-1, 1:-1]
    assert (np.argwhere(warmth > 50) + 1).tolist() == [[2, 11], [4, 3]]
    assert (np.argwhere(warmth < 0) + 1).tolist() == [[7, 9]]
    reader.move(places[4, 3])
    assert reader.values()["I"] == "7.25 mg/mL"
    assert "0.24 % of the image flagged" in page.inner_text(".findings")  # 2 of the 840 voxels

    reader.press(*"++++")
    for _ in range(2):
        reader.drag(places[1, 1], places[5, 12], "right")
    page.get_by_text("Show it").click()
    colours = reader.colours(places)
    assert (colours[..., 0] - colours[..., 2] > 100).any()


def test_an_object_that_is_no_patient_shows_attenuation_and_no_anatomy(visit):
    mu = np.random.default_rng(0).integers(0, 1500, SHAPE) / 1000
    reader = visit(known(1000 * (mu / 0.0192 - 1), SPACING))
    reader.move((places := reader.places())[7, 2])
    assert reader.values()["image"] == f"{mu[3, 7, 2]:.3f} /mm"
    assert reader.window() == pytest.approx([0.75, 1.5], abs=0.03)
    assert np.corrcoef(reader.colours(places)[1:-1, 1:-1, 0].ravel(), mu[3, 1:-1, 1:-1].ravel())[0, 1] > 0.999
    assert not any(word in reader.page.inner_text(".viewer") for word in ("axial", "Lung"))
    reader.page.get_by_label("Unit").select_option("HU")
    assert reader.values()["image"] == f"{1000 * (mu[3, 7, 2] / 0.0192 - 1):.0f} HU"


def test_a_reduced_volume_names_the_voxels_of_the_whole_one(visit, monkeypatch):
    monkeypatch.setattr(pages, "_VOXELS", 2 * 25 * 5 * 7)
    hu = tissue((75, 10, 14))
    reader = visit(known(hu, (0.2, 1, 1)))
    assert "25 of the 75 slices, one in 3, as means of 2 × 2 pixels" in reader.page.inner_text(".reduced")
    reader.move(reader.places((25, 7), (0.6, 2), plane=1)[0, 1], plane=1)
    shown = reader.values()
    assert shown["at"] == "z 73, y 4–5, x 2–3"
    assert float(shown["image"].removesuffix(" HU")) == pytest.approx(hu[73, 4:6, 2:4].mean(), abs=0.5)


@pytest.mark.parametrize("truth", [True, False])
def test_methods_compare_with_or_without_a_truth_and_their_names_stay_text(visit, tmp_path, truth):
    name, scan = "</script><b>x</b>", known(HU[:1], SPACING).scan
    images = {"fbp": attenuation(FIRST[:1]), name: attenuation(HU[:1])}
    example = Example(
        "16 views", name, scan, attenuation(HU[:1] + 80 * (INDEX[:1, ..., 2] == 9)) if truth else None, images
    )
    errors = Table("Error on held-out views", ["method", "%"], [[name, "6.5"]], 1)
    write_comparison_report(tmp_path / "report.html", Comparison([], [example]), name, {name: name}, [errors])
    reader = visit()
    reader.move((places := reader.places())[4, 2])
    shown = reader.values()
    assert (shown["fbp"], shown[name]) == (f"{FIRST[0, 4, 2]:.0f} HU", f"{HU[0, 4, 2]:.0f} HU")
    assert ("reference" in shown) == truth
    assert reader.page.inner_text("h1") == reader.page.locator("td").first.inner_text() == name
    assert_grey(reader.colours(places), np.hstack([(HU if truth else FIRST)[0, :, :7], HU[0, :, 7:]]))
    reader.page.get_by_role("checkbox", name=f"difference from {'reference' if truth else 'fbp'}").check()
    colours = reader.colours(places)[1:-1, 7:-1]
    difference = -80 * (INDEX[0, ..., 2] == 9) if truth else HU[0] - FIRST[0]
    expected = np.sign(difference) * (abs(difference) >= 20)
    clear = (abs(difference) != 20)[1:-1, 7:-1]
    assert (np.sign(colours[..., 0] - colours[..., 1]) == expected[1:-1, 7:-1])[clear].all()
    assert (np.sign(colours[..., 2] - colours[..., 1]) == expected[1:-1, 7:-1])[clear].all()  # no red or blue


def test_without_javascript_it_shows_still_planes_in_their_true_proportions(visit):
    page = visit(known(HU, SPACING), script=False)
    for name, hu, aspect in (("axial", HU[3], 10.5 / 10), ("coronal", HU[::-1, 5], 10.5 / 15)):
        still = page.get_by_alt_text(f"image {name}")
        box = still.bounding_box()
        assert box["width"] / box["height"] == pytest.approx(aspect, rel=0.01)
        picture = Image.open(io.BytesIO(base64.b64decode(still.get_attribute("src").partition(",")[2])))
        assert_grey(np.array(picture)[..., None], hu)
