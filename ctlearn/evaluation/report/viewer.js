// A scene's viewer: its state, its controls and its table of values. pages.py writes the data that it takes.
// Values and the window are kept in HU, and converted only to be shown. Names enter the page only as text.

const PRESETS = { "Soft tissue": [40, 400], Lung: [-600, 1500], Bone: [400, 1800], Brain: [40, 80], Liver: [60, 160] };
const SIGNED = { positive: [255, 64, 48], negative: [40, 140, 255], opacity: 0.85 };
const DIFFERENCE = { positive: [255, 60, 230], negative: [0, 220, 90], opacity: 0.85 };
const HUES = [[255, 150, 0], [0, 220, 170], [235, 80, 255], [250, 240, 60], [90, 150, 255]];
const MOST_ZOOM = 64;

/** Returns a number with as many decimals as its precision calls for. */
function rounded(value, precision) {
  const text = value.toFixed(clamp(Math.ceil(-Math.log10(precision) - 1e-6), 0, 20));
  return Number(text) === 0 ? text.replace("-", "") : text;
}

class Viewer {
  constructor(section, scene) {
    Object.assign(this, scene, { element: fromTemplate("viewer") });
    this.controls = Object.fromEntries([...this.element.querySelectorAll("[name]")].map((node) => [node.name, node]));
    [this.images, this.maps, this.audits] = ["image", "map", "audit"].map((role) => this.layers.filter((layer) => layer.role === role));
    [this.image, this.beside, this.reference] = [this.images.at(-1), this.named(scene.beside), this.named(scene.reference)];
    this.cursor = this.shape.map((n) => Math.floor(n / 2));
    this.panes = this.planes.map((_, normal) => new Pane(this, normal));
    this.element.querySelector(".panes").append(...this.panes.map((pane) => pane.element));
    this.addImageControls();
    this.addWindowControls();
    this.addOverlays();
    this.addViewControls();
    section.querySelectorAll(".findings li").forEach((item, k) => this.addJump(item, this.audits[k]));
    section.querySelector(".stills").replaceWith(this.element);
    this.active = this.panes[0]; // the plane that was used last
    this.active.element.classList.add("large");
    this.reset();
  }

  named(name) {
    return this.images.find((image) => image.name === name);
  }

  auditOf(image) {
    return this.audits.find((audit) => audit.name === image.name);
  }

  addImageControls() {
    const { image, beside } = this.controls, options = () => this.images.map(({ name }) => new Option(name));
    image.append(...options());
    beside.append(new Option("nothing"), ...options());
    image.oninput = beside.oninput = () => this.show(this.images[image.selectedIndex], this.images[beside.selectedIndex - 1]);
    image.closest("fieldset").hidden = this.images.length === 1;
  }

  addWindowControls() {
    const { preset, unit, level, width } = this.controls;
    const [low, high] = extremes(this.image.values);
    this.presets = Object.entries({
      ...(this.hounsfield && PRESETS),
      ...(String(this.window) !== String(PRESETS["Soft tissue"]) && { Automatic: this.window }),
      ...(high > low && { "Full range": [(low + high) / 2, high - low] }),
    });
    preset.append(...this.presets.map(([name]) => new Option(name)), Object.assign(new Option("Custom"), { disabled: true }));
    preset.oninput = () => this.setWindow(...this.presets[preset.selectedIndex][1]);
    Object.assign(unit, { selectedIndex: this.hounsfield ? 0 : 1, hidden: !this.water, oninput: () => this.update() });
    level.oninput = () => this.setWindow(level.valueAsNumber / this.factor() + this.origin(), this.width);
    width.oninput = () => this.setWindow(this.level, width.valueAsNumber / this.factor());
    level.onblur = width.onblur = () => this.update();
  }

  /** An overlay's `of` returns its plane for an image, if it has one. `plane` cuts the current one from a layer. */
  addOverlays() {
    const audit = (image, plane) => plane(this.auditOf(image));
    const difference = (image, plane) => {
      const base = plane(this.reference ?? this.beside);
      return base && plane(image).map((value, k) => value - base[k]);
    };
    const quarter = this.window[1] / 4;
    this.overlays = [
      { name: "audit", unit: "σ", limits: this.audits[0].limits, of: audit, ...SIGNED },
      { name: "difference", unit: "HU", limits: [quarter / 5, quarter], of: difference, ...DIFFERENCE },
      ...this.maps.map((map, k) => ({ ...map, of: (_, plane) => plane(map), positive: HUES[k % HUES.length], opacity: map.unit ? 0.85 : 0.3 })),
    ];
    for (const overlay of this.overlays) {
      const row = fromTemplate("overlay"), [box, from, to] = row.querySelectorAll("input");
      Object.assign(overlay, { row, box, inputs: { from, to }, from: overlay.limits[0], to: overlay.limits[1] });
      // A concentration is what its method is for. An error, in HU, or a mask would only hide the image.
      box.checked = overlay.role === "map" && !["HU", ""].includes(overlay.unit);
      box.oninput = () => this.update();
      for (const [end, input] of Object.entries(overlay.inputs)) {
        input.title = `${overlay.name}: ${end === "from" ? "hidden below" : "full colour at"}`;
        input.onblur = () => this.update();
        input.oninput = () => {
          if (input.valueAsNumber >= 0) overlay[end] = input.valueAsNumber / this.factor(overlay.unit);
          this.update();
        };
      }
      const ramp = (colour) => `linear-gradient(to right, rgba(${colour}, 0.2), rgb(${colour}))`;
      row.querySelector("i").style.background = overlay.negative
        ? `${ramp(overlay.positive)} top / 100% 50% no-repeat, ${ramp(overlay.negative)} bottom / 100% 50% no-repeat`
        : ramp(overlay.positive);
      this.element.querySelector(".overlays").append(row);
    }
  }

  addViewControls() {
    const { controls } = this;
    controls.wipe.oninput = controls.smooth.oninput = controls.crosshair.oninput = () => this.update();
    controls.in.onclick = () => this.shortcut("+");
    controls.out.onclick = () => this.shortcut("-");
    controls.reset.onclick = () => this.reset();
    // These keys are meant for the image, even while a menu or a field has the focus.
    this.element.querySelector(".side").onkeydown = (event) => {
      if (["PageUp", "PageDown", "Escape"].includes(event.key)) this.active.key(event);
    };
  }

  addJump(item, audit) {
    const button = item.appendChild(Object.assign(document.createElement("button"), { textContent: "Show it" }));
    button.onclick = () => {
      this.overlays[0].box.checked = true;
      this.show(this.named(audit.name), undefined);
      this.centre = audit.worst.map((k) => k + 0.5);
      this.goTo([...audit.worst]);
      (this.enlarged ?? this.panes[0]).canvas.focus();
    };
  }

  /** Acts on a key that is the same in every plane, and says whether it is one. */
  shortcut(key) {
    const { wipe } = this.controls, audit = this.overlays[0].box;
    if ("+=-".includes(key)) this.zoomBy(key === "-" ? Math.SQRT1_2 : Math.SQRT2);
    else if (key === "0") this.reset();
    else if (/^[1-9]$/.test(key) && this.presets[key - 1]) this.setWindow(...this.presets[key - 1][1]);
    else if (key === "," || key === ".") wipe.value = wipe.valueAsNumber + (key === "," ? -5 : 5);
    else if (key === "x" && this.beside) this.show(this.beside, this.image);
    else if (key === "a") audit.checked = !audit.checked;
    else return false;
    this.update();
    return true;
  }

  reset() {
    Object.assign(this, { zoom: 1, centre: this.shape.map((n) => n / 2) });
    this.controls.wipe.value = 50;
    this.setWindow(...this.window);
  }

  show(image, beside) {
    Object.assign(this, { image, beside });
    this.update();
  }

  /** Gives a plane the room of all three. The same plane again, or none, brings the others back. */
  enlarge(chosen) {
    this.enlarged = chosen === this.enlarged ? undefined : chosen;
    for (const pane of this.panes) {
      pane.element.classList.toggle("alone", pane === this.enlarged);
      pane.element.hidden = Boolean(this.enlarged) && pane !== this.enlarged;
    }
    this.setPointer(undefined);
    this.update();
  }

  /** Zooms toward the crosshair from the whole view, and from then on about the middle of what is shown. */
  zoomBy(factor) {
    const { width, height } = this.active.layout(), wasWhole = this.zoom === 1;
    this.active.zoomAt(width / 2, height / 2, factor);
    if (wasWhole) this.centre = this.cursor.map((k) => k + 0.5);
  }

  /** Notes the plane and the place on it where the mouse is, if it is on one. */
  setPointer(pointer) {
    this.pointer = pointer;
    this.showValues();
  }

  setZoom(zoom) {
    this.zoom = clamp(zoom, 1, MOST_ZOOM);
  }

  setWindow(level, width) {
    if (Number.isFinite(level) && Number.isFinite(width) && width > 0) Object.assign(this, { level, width });
    this.update();
  }

  moveCursor(axis, index) {
    this.goTo(this.cursor.map((k, own) => (own === axis ? clamp(index, 0, this.shape[axis] - 1) : k)));
  }

  /** Moves the crosshair. Zoomed planes follow it, unless that would move the plane that was clicked. */
  goTo(voxel, clicked) {
    const follow = (axis) => (this.centre[axis] = voxel[axis] + 0.5);
    if (clicked) follow(clicked.normal);
    else voxel.forEach((k, axis) => k !== this.cursor[axis] && this.panes.some((pane) => !pane.shows(voxel)) && follow(axis));
    this.cursor = voxel;
    this.setPointer(undefined);
    this.update();
  }

  /** Returns what turns a difference in `unit` into the unit that is shown. */
  factor(unit = "HU") {
    return unit === "HU" && this.controls.unit.selectedIndex ? this.water / 1000 : 1;
  }

  /** Returns the HU that is shown as zero. */
  origin() {
    return this.controls.unit.selectedIndex ? -1000 : 0;
  }

  unitText(unit) {
    return unit === "HU" && this.controls.unit.selectedIndex ? "/mm" : unit;
  }

  /** Redraws once, before the next frame. */
  update() {
    this.pending ||= requestAnimationFrame(() => {
      this.pending = 0;
      this.showControls();
      this.showValues();
      for (const pane of this.panes) pane.draw();
    });
  }

  showControls() {
    const { image, beside, wipe, preset, level, width, zoom } = this.controls;
    const fill = (input, text) => input !== document.activeElement && (input.value = text);
    image.selectedIndex = this.images.indexOf(this.image);
    beside.selectedIndex = this.images.indexOf(this.beside) + 1;
    wipe.disabled = !this.beside;
    const chosen = this.presets.findIndex(([, window]) => window[0] === this.level && window[1] === this.width);
    preset.selectedIndex = chosen < 0 ? this.presets.length : chosen;
    const precision = Math.min(this.width / 50, this.image.precision) * this.factor();
    fill(level, rounded((this.level - this.origin()) * this.factor(), precision));
    fill(width, rounded(this.width * this.factor(), precision));
    zoom.value = `${+this.zoom.toFixed(1)} ×`;
    const base = this.reference ?? this.beside, difference = this.overlays[1];
    difference.row.hidden = !base;
    difference.name = `difference from ${base?.name}`;
    for (const overlay of this.overlays) {
      const { row, name, unit, box, inputs } = overlay;
      row.querySelector("span").textContent = unit ? `${name} (${this.unitText(unit)})` : name;
      row.querySelector(".scale").hidden = !box.checked;
      for (const end in inputs) fill(inputs[end], +(overlay[end] * this.factor(unit)).toPrecision(3));
    }
  }

  /** Returns the first and last index in the whole volume of a voxel that the page holds. */
  span(axis, k) {
    return axis ? [k * this.binning, Math.min((k + 1) * this.binning, this.whole[axis]) - 1] : [this.slices[k], this.slices[k]];
  }

  indexText(axis, k) {
    return `${"zyx"[axis]} ${[...new Set(this.span(axis, k))].join("–")}`;
  }

  /** Lists every layer's value at the voxel under the mouse, or else at the crosshair. */
  showValues() {
    const hovered = this.pointer?.pane.voxelAt(this.pointer);
    const voxel = hovered ?? this.cursor, [z, y, x] = voxel.map((k, axis) => this.span(axis, k)).map(([a, b]) => (a + b) / 2);
    const finest = Math.min(...this.spacing) / this.binning / 2;
    const position = this.affine.map((row) => row[0] * x + row[1] * y + row[2] * z + row[3]);
    const written = (signs) => `(${position.map((mm, axis) => rounded(signs[axis] * mm, finest)).join(", ")}) mm`;
    this.element.querySelector(".place").ariaLive = hovered ? "off" : "polite";
    this.element.querySelector(".index").textContent = voxel.map((k, axis) => this.indexText(axis, k)).join(", ");
    this.element.querySelector(".position").textContent = `LPS, DICOM: ${written([1, 1, 1])}`;
    this.element.querySelector(".nifti").textContent = `RAS, NIfTI: ${written([-1, -1, 1])}`;
    const shown = [this.image.name, this.beside?.name], table = this.element.querySelector(".values");
    const layers = [...this.images, ...this.maps, ...this.audits.filter(({ name }) => shown.includes(name))];
    table.replaceChildren();
    for (const layer of layers) {
      const row = table.insertRow(), name = row.appendChild(document.createElement("th"));
      name.textContent = layer.role !== "audit" ? layer.name : this.images.length > 1 ? `audit of ${layer.name}` : "audit";
      Object.assign(row.insertCell(), { className: "number", textContent: this.valueText(layer, voxel) });
      row.classList.toggle("shown", layer === this.image || layer === this.beside);
    }
  }

  valueText({ role, unit, values, scales }, [z, y, x]) {
    const value = values[(z * this.shape[1] + y) * this.shape[2] + x], factor = this.factor(unit);
    if (!scales[z]) return "not audited";
    if (Number.isNaN(value)) return "NaN";
    return `${rounded((value - (role === "image" ? this.origin() : 0)) * factor, scales[z][1] * factor)} ${this.unitText(unit)}`;
  }
}

for (const section of document.querySelectorAll(".scene")) {
  const source = section.querySelector("script"), scene = JSON.parse(source.textContent);
  for (const layer of scene.layers) {
    layer.values = await unpack(layer, scene.shape);
    delete layer.data;
  }
  new Viewer(section, scene);
}
