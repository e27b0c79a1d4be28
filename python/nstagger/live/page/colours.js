// Colour maps, and numbers as text.

const SIGNED = ["#d9f6ff", "#4cc2ff", "#1c63c9", "#152a5c", "#0d1220", "#591c2c", "#c8402a", "#ff9a3d", "#fff0b8"];
const RISING = ["#0d1220", "#232066", "#1f5a9c", "#17939b", "#52c278", "#d2e04e", "#fffbd0"];

/** 256 pixels, as they lie in an ImageData. */
function table(stops) {
  const context = new OffscreenCanvas(256, 1).getContext("2d");
  context.fillStyle = context.createLinearGradient(0, 0, 256, 0);
  stops.forEach((colour, i) => context.fillStyle.addColorStop(i / (stops.length - 1), colour));
  context.fillRect(0, 0, 256, 1);
  return new Uint32Array(context.getImageData(0, 0, 256, 1).data.buffer);
}

const TABLES = { signed: table(SIGNED), rising: table(RISING) };

/** Colour the points `offset + k * factor` of a field, one a pixel. NaN is left clear. */
export function paintField(canvas, values, [width, height], [low, high], offset = [0, 0], factor = [1, 1]) {
  const [across, up] = [width, height].map((n, axis) => Math.ceil((n - offset[axis]) / factor[axis]));
  if (canvas.width !== across || canvas.height !== up) Object.assign(canvas, { width: across, height: up });
  const image = new ImageData(across, up);
  const pixels = new Uint32Array(image.data.buffer);
  const colours = low === -high ? TABLES.signed : TABLES.rising;
  const scale = 256 / (high - low || 1);
  for (let x = 0; x < across; x++) {
    const column = (offset[0] + x * factor[0]) * height + offset[1];
    for (let y = 0; y < up; y++) {
      const level = (values[column + y * factor[1]] - low) * scale;
      if (!Number.isNaN(level)) pixels[(up - 1 - y) * across + x] = colours[Math.min(255, Math.max(0, level)) | 0];
    }
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

export function paintBar(canvas, [low, high]) {
  const values = new Float64Array(256).map((_, i) => low + ((i + 0.5) / 256) * (high - low));
  paintField(canvas, values, [256, 1], [low, high]);
}

export function short(value, digits = 3) {
  const size = Math.abs(value);
  const text = size && (size < 1e-3 || size >= 1e5) ? value.toExponential(1) : `${Number(value.toPrecision(digits))}`;
  return text.replace(/^-/, "−");
}
