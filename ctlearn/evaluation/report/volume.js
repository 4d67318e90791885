// Reads the voxels that packing.py wrote, and paints planes of them. Indices are [z, y, x] throughout.

/** Returns a layer's values as one array. NaN stands where it has none. */
async function unpack({ data, scales }, [depth, height, width]) {
  const text = atob(data), packed = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) packed[k] = text.charCodeAt(k);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const area = height * width, values = new Float32Array(depth * area).fill(NaN);
  let start = 0;
  scales.forEach((scale, z) => {
    if (!scale) return;
    const [offset, step] = scale, codes = new Uint16Array(width); // one row, which wraps as it did in Python
    for (let y = 0, k = 0; y < height; y++) {
      for (let x = 0, rise = 0; x < width; x++, k++) {
        const folded = bytes[start + k] | (bytes[start + area + k] << 8);
        rise += (folded >> 1) ^ -(folded & 1);
        codes[x] += rise;
        if (codes[x]) values[z * area + k] = offset + step * codes[x];
      }
    }
    start += 2 * area;
  });
  return values;
}

/** Returns the least and the greatest value that is a number. */
function extremes(values) {
  let low = Infinity, high = -Infinity;
  for (let k = 0; k < values.length; k++) {
    if (values[k] < low) low = values[k];
    if (values[k] > high) high = values[k];
  }
  return [low, high];
}

/** The axes that run across and along the screen, in the planes across z, y and x. Only z runs upward. */
const PLANES = [{ across: 2, along: 1, up: false }, { across: 2, along: 0, up: true }, { across: 1, along: 0, up: true }];

/** Returns a plane of a volume, row by row as it is shown. */
function cut(values, shape, normal, index) {
  const { across, along, up } = PLANES[normal], strides = [shape[1] * shape[2], shape[2], 1];
  const width = shape[across], height = shape[along], stride = strides[across];
  const plane = new Float32Array(width * height);
  for (let row = 0; row < height; row++) {
    const first = index * strides[normal] + (up ? height - 1 - row : row) * strides[along];
    for (let column = 0; column < width; column++) plane[row * width + column] = values[first + column * stride];
  }
  return plane;
}

/** Fills RGBA pixels with a plane in grey. */
function paintGrey(pixels, plane, level, width) {
  for (let k = 0; k < plane.length; k++) {
    pixels[4 * k] = pixels[4 * k + 1] = pixels[4 * k + 2] = 255 * ((plane[k] - level) / width + 0.5);
    pixels[4 * k + 3] = 255;
  }
}

/** Blends a plane into the pixels: not at all below the size `from`, and with `opacity` from the size `to` on. */
function paintOverlay(pixels, plane, { from, to, positive, negative, opacity }) {
  for (let k = 0; k < plane.length; k++) {
    const size = Math.abs(plane[k]), colour = plane[k] > 0 ? positive : negative;
    if (!(size >= from && size > 0 && colour)) continue;
    const share = opacity * Math.min(1, size / to);
    for (let c = 0; c < 3; c++) pixels[4 * k + c] += share * (colour[c] - pixels[4 * k + c]);
  }
}
