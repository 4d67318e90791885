// One plane of a viewer: its picture, its labels, and what the mouse and the keys do on it.

const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const fromTemplate = (id) => document.getElementById(id).content.firstElementChild.cloneNode(true);
const LABEL = "#d5dde6", CROSSHAIR = "#6cc4ff", WIPE = "#ffd166";
const WHEEL_NOTCH = 40; // in pixels: a touchpad sends many small steps for one slice
const SWIPE_STEP = 12; // likewise for a finger

class Pane {
  constructor(viewer, normal) {
    Object.assign(this, { viewer, normal, names: viewer.planes[normal], turned: 0 }, PLANES[normal]);
    this.element = fromTemplate("pane");
    [this.canvas, this.readout, this.caption, this.slider] = this.element.querySelectorAll("canvas, output, span, input");
    this.fingers = new Map(); // the place of each one on the canvas
    this.clicks = []; // the view before each of the last two
    [this.columns, this.rows, this.depth] = [this.across, this.along, normal].map((axis) => viewer.shape[axis]);
    this.buffer = Object.assign(document.createElement("canvas"), { width: this.columns, height: this.rows });
    this.canvas.setAttribute("aria-label", `${this.names.name} plane. Arrow keys move the crosshair.`);
    Object.assign(this.slider, { max: this.depth - 1, hidden: this.depth === 1 });
    this.slider.oninput = () => viewer.moveCursor(normal, this.slider.valueAsNumber);
    this.canvas.onpointerdown = (event) => this.press(event);
    this.canvas.onpointermove = (event) => this.move(event);
    this.canvas.onpointerup = this.canvas.onpointercancel = (event) => this.release(event);
    this.canvas.onpointerleave = () => viewer.setPointer(undefined);
    this.canvas.ondblclick = () => {
      Object.assign(viewer, this.clicks[0]); // its two clicks were not meant to move the crosshair
      viewer.enlarge(this);
    };
    this.canvas.onfocus = () => (viewer.active = this);
    this.canvas.oncontextmenu = (event) => event.preventDefault();
    this.canvas.onkeydown = (event) => this.key(event);
    this.canvas.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    new ResizeObserver(() => this.draw()).observe(this.canvas);
  }

  /** Returns where the plane lies on the canvas, and the size of a voxel and of a millimetre, in CSS pixels. */
  layout() {
    const { spacing, zoom, centre } = this.viewer, { clientWidth: width, clientHeight: height } = this.canvas;
    const [wide, high] = [spacing[this.across], spacing[this.along]];
    const millimetre = zoom * Math.min(width / (this.columns * wide), height / (this.rows * high));
    const [dx, dy] = [millimetre * wide, millimetre * high];
    const start = (room, size, middle) => (size <= room ? (room - size) / 2 : clamp(room / 2 - middle, room - size, 0));
    const left = start(width, dx * this.columns, dx * centre[this.across]);
    const top = start(height, dy * this.rows, dy * this.flipped(centre[this.along]));
    return { width, height, left, top, dx, dy, millimetre };
  }

  /** Converts between a position along the vertical axis and the rows above it on the screen. */
  flipped(position) {
    return this.up ? this.rows - position : position;
  }

  /** Returns the point of the volume at a point of the canvas. Voxel k spans k to k + 1. */
  pointAt(x, y) {
    const { left, top, dx, dy } = this.layout(), point = this.viewer.cursor.map((k) => k + 0.5);
    point[this.across] = (x - left) / dx;
    point[this.along] = this.flipped((y - top) / dy);
    return point;
  }

  voxelAt({ offsetX, offsetY }) {
    const voxel = this.pointAt(offsetX, offsetY).map(Math.floor);
    return voxel.every((k, axis) => k >= 0 && k < this.viewer.shape[axis]) ? voxel : undefined;
  }

  draw() {
    const { viewer, canvas } = this, box = this.layout(), index = viewer.cursor[this.normal];
    this.slider.value = index;
    this.caption.textContent = `${this.names.name} · ${viewer.indexText(this.normal, index)}`;
    this.slider.setAttribute("aria-valuetext", viewer.indexText(this.normal, index));
    if (!box.width || !box.height) return;
    canvas.style.touchAction = viewer.zoom > 1 ? "none" : "pan-y"; // a swipe pans, or else scrolls the page
    this.showReadout(box);
    canvas.width = Math.round(box.width * devicePixelRatio);
    canvas.height = Math.round(box.height * devicePixelRatio);
    const pen = canvas.getContext("2d");
    pen.scale(canvas.width / box.width, canvas.height / box.height);
    // Without smoothing, a shrunken picture would drop rows and columns.
    pen.imageSmoothingEnabled = viewer.controls.smooth.checked || Math.min(box.dx, box.dy) * devicePixelRatio < 1;
    pen.imageSmoothingQuality = "medium";
    this.drawImage(pen, box, viewer.image, box.width);
    if (viewer.beside) this.drawImage(pen, box, viewer.beside, this.wipeAt());
    this.annotate(pen, box);
  }

  /** Puts the crosshair's value beside it, for screens on which the table of values is out of sight. */
  showReadout(box) {
    const { viewer, readout } = this, [x, y] = this.placeOf(viewer.cursor);
    const image = viewer.beside && x < this.wipeAt() ? viewer.beside : viewer.image;
    readout.value = viewer.valueText(image, viewer.cursor);
    readout.hidden = viewer.active !== this || !this.shows(viewer.cursor);
    readout.style.left = `${clamp(x + 10, 0, box.width - readout.offsetWidth)}px`;
    readout.style.top = `${y < 50 ? y + 24 : y - 44}px`;
  }

  /** Draws an image with its overlays, from the canvas's left edge to `right`. */
  drawImage(pen, { left, top, dx, dy, height }, image, right) {
    const { viewer, normal } = this, picture = new ImageData(this.columns, this.rows);
    const plane = (layer) => layer && cut(layer.values, viewer.shape, normal, viewer.cursor[normal]);
    paintGrey(picture.data, plane(image), viewer.level, viewer.width);
    for (const overlay of viewer.overlays) {
      const values = overlay.box.checked && overlay.of(image, plane);
      if (values) paintOverlay(picture.data, values, overlay);
    }
    this.buffer.getContext("2d").putImageData(picture, 0, 0);
    pen.save();
    pen.beginPath();
    pen.rect(0, 0, right, height);
    pen.clip();
    pen.drawImage(this.buffer, left, top, dx * this.columns, dy * this.rows);
    pen.restore();
  }

  annotate(pen, { width, height, millimetre }) {
    const { viewer, names } = this;
    const line = (colour, ...ends) => {
      pen.beginPath();
      pen.moveTo(ends[0], ends[1]);
      pen.lineTo(ends[2], ends[3]);
      Object.assign(pen, { strokeStyle: "#0007", lineWidth: 3.5 }).stroke(); // so that it shows on bone too
      Object.assign(pen, { strokeStyle: colour, lineWidth: 1.5 }).stroke();
    };
    const write = (text, x, y, textAlign, fillStyle = LABEL) => {
      Object.assign(pen, { textAlign, fillStyle, strokeStyle: "#000", lineWidth: 3, lineJoin: "round" });
      pen.strokeText(text, x, y, width / 2 - 20);
      pen.fillText(text, x, y, width / 2 - 20);
    };
    if (viewer.controls.crosshair.checked) { // it leaves the voxel itself in view
      const [x, y] = this.placeOf(viewer.cursor);
      for (const [u, v] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) line(CROSSHAIR, x + 7 * u, y + 7 * v, x + 22 * u, y + 22 * v);
    }
    Object.assign(pen, { font: "13px system-ui, sans-serif", textBaseline: "middle" });
    if (viewer.beside) {
      line(WIPE, this.wipeAt(), 0, this.wipeAt(), height);
      pen.fillStyle = WIPE;
      pen.fillRect(this.wipeAt() - 3, 0.85 * height - 14, 6, 28);
      if (this.wipeAt() > 0) write(this.labelOf(viewer.beside), 10, 16, "left", WIPE);
    }
    const covered = viewer.beside && this.wipeAt() >= width;
    if (!covered) write(this.labelOf(viewer.image), width - 10, 16, "right", WIPE);
    write(names.left, 8, height / 2, "left");
    write(names.right, width - 8, height / 2, "right");
    write(names.top, width / 2, 14, "center");
    write(names.bottom, width / 2, height - 12, "center");
    const most = width / 5 / millimetre, power = 10 ** Math.floor(Math.log10(most));
    const length = power * [5, 2, 1].find((n) => n * power <= most || n === 1);
    write(length < 1 ? `${+(1000 * length).toPrecision(1)} µm` : `${length} mm`, 10, height - 22, "left");
    pen.fillStyle = LABEL;
    pen.fillRect(10, height - 12, length * millimetre, 2);
  }

  /** An image that has no audit here must not pass for one with no findings. */
  labelOf(image) {
    const { viewer } = this, scales = viewer.auditOf(image)?.scales ?? [];
    const audited = this.normal ? scales.length : scales[viewer.cursor[0]];
    const name = viewer.images.length > 1 ? image.name : "";
    return viewer.overlays[0].box.checked && !audited ? `${name} (not audited)` : name;
  }

  wipeAt() {
    return Math.round((this.canvas.clientWidth * this.viewer.controls.wipe.valueAsNumber) / 100);
  }

  onWipe(event) {
    return this.viewer.beside && Math.abs(event.offsetX - this.wipeAt()) <= (event.pointerType === "touch" ? 20 : 8);
  }

  hover(event) {
    this.canvas.style.cursor = this.onWipe(event) ? "ew-resize" : "";
    this.viewer.setPointer({ pane: this, offsetX: event.offsetX, offsetY: event.offsetY });
  }

  /** Returns what a drag from here does. A finger never changes the window, which it would do by accident. */
  gesture(event) {
    if (event.button || event.shiftKey) return "pan";
    if (this.onWipe(event)) return "wipe";
    if (event.pointerType !== "touch") return "window";
    return this.viewer.zoom > 1 ? "pan" : "slices";
  }

  press(event) {
    const { offsetX: x, offsetY: y } = event, isTouch = event.pointerType === "touch";
    if (isTouch) this.fingers.set(event.pointerId, [x, y]);
    this.viewer.active = this;
    this.drag = this.fingers.size > 1 ? null : { does: this.gesture(event), x, y, moved: false, slack: isTouch ? 10 : 4 };
    this.canvas.setPointerCapture(event.pointerId);
  }

  move(event) {
    if (this.fingers.has(event.pointerId)) this.follow(event);
    if (this.drag) this.pull(event);
    else if (event.pointerType !== "touch") this.hover(event);
  }

  /** Notes where a finger is. Two of them zoom about their middle, and pan. */
  follow({ pointerId, offsetX, offsetY }) {
    const before = [...this.fingers.values()];
    this.fingers.set(pointerId, [offsetX, offsetY]);
    if (this.fingers.size !== 2) return;
    const [old, now] = [before, [...this.fingers.values()]].map(([a, b]) => ({
      x: (a[0] + b[0]) / 2, y: (a[1] + b[1]) / 2, apart: Math.max(1, Math.hypot(a[0] - b[0], a[1] - b[1])),
    }));
    this.zoomAt(old.x, old.y, now.apart / old.apart);
    this.pan(now.x - old.x, now.y - old.y);
  }

  pan(right, down) {
    const { width, height } = this.layout();
    this.viewer.centre = this.pointAt(width / 2 - right, height / 2 - down);
  }

  pull({ offsetX: x, offsetY: y }) {
    const { viewer, drag } = this, [right, down] = [x - drag.x, y - drag.y];
    if (!drag.moved && Math.hypot(right, down) < drag.slack) return; // still a click
    drag.moved = true;
    if (drag.does === "slices" && Math.abs(right) < SWIPE_STEP) return;
    Object.assign(drag, { x, y });
    if (drag.does === "wipe") viewer.controls.wipe.value = (100 * x) / this.canvas.clientWidth;
    else if (drag.does === "pan") this.pan(right, down);
    else if (drag.does === "slices") viewer.moveCursor(this.normal, viewer.cursor[this.normal] + Math.trunc(right / SWIPE_STEP));
    else viewer.setWindow(viewer.level + (down * viewer.width) / 300, viewer.width * Math.exp(right / 200));
    viewer.update();
  }

  release(event) {
    const { viewer } = this, isClick = event.type === "pointerup" && this.drag && !this.drag.moved && !event.button;
    this.fingers.delete(event.pointerId);
    this.drag = null;
    if (!isClick) return;
    this.clicks = [...this.clicks.slice(-1), { cursor: viewer.cursor, centre: [...viewer.centre] }];
    const voxel = this.voxelAt(event);
    if (voxel) viewer.goTo(voxel, this);
  }

  wheel(event) {
    const pixels = event.deltaMode ? WHEEL_NOTCH * event.deltaY : event.deltaY;
    if (event.ctrlKey || event.metaKey) {
      this.zoomAt(event.offsetX, event.offsetY, Math.exp(-clamp(pixels, -40, 40) / 150));
    } else if (this.depth > 1) {
      this.turned += pixels;
      if (Math.abs(this.turned) >= WHEEL_NOTCH) {
        this.viewer.moveCursor(this.normal, this.viewer.cursor[this.normal] - Math.sign(this.turned));
        this.turned = 0;
      }
    } else return; // the page scrolls
    event.preventDefault();
    this.hover(event);
  }

  /** Zooms while the point under (x, y) stays there. */
  zoomAt(x, y, factor) {
    const { viewer } = this, { width, height } = this.layout(), before = viewer.zoom;
    const [fixed, middle] = [this.pointAt(x, y), this.pointAt(width / 2, height / 2)];
    viewer.setZoom(before * factor);
    viewer.centre = fixed.map((position, axis) => position + ((middle[axis] - position) * before) / viewer.zoom);
    viewer.update();
  }

  key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const { viewer, across, along, normal } = this, step = event.shiftKey ? 10 : 1, down = this.up ? -step : step;
    const move = {
      ArrowLeft: [across, -step], ArrowRight: [across, step], ArrowUp: [along, -down], ArrowDown: [along, down],
      PageUp: [normal, step], PageDown: [normal, -step], Home: [normal, -Infinity], End: [normal, Infinity],
    }[event.key];
    if (move) viewer.moveCursor(move[0], viewer.cursor[move[0]] + move[1]);
    else if (event.key === "Enter") viewer.enlarge(this);
    else if (event.key === "Escape") viewer.enlarge(undefined);
    else if (!viewer.shortcut(event.key.toLowerCase())) return;
    event.preventDefault();
  }

  /** Returns the point of the canvas at a voxel's centre. */
  placeOf(voxel) {
    const { left, top, dx, dy } = this.layout();
    return [left + dx * (voxel[this.across] + 0.5), top + dy * this.flipped(voxel[this.along] + 0.5)];
  }

  /** Says whether a voxel's place in this plane is on the canvas. A hidden plane has no say. */
  shows(voxel) {
    const { width, height } = this.layout(), [x, y] = this.placeOf(voxel);
    if (!width) return true;
    return x >= 0 && x <= width && y >= 0 && y <= height;
  }
}
