// Lines against the step, scrolling as they come.

import { short } from "./colours.js";

const ROWS = 600;
const MARGIN = { left: 52, right: 6, top: 8, bottom: 20 };

/** About so many round numbers from low to high. */
function ticks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const gap = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / gap);
  return Array.from({ length: Math.floor(high / gap) - first + 1 }, (_, i) => (first + i) * gap);
}

/** It holds zero, and leaves out the spikes of a sudden change. */
function rangeOf(lines) {
  let [low, high] = [0, 0];
  for (const { values } of lines) {
    const sorted = values.filter(Number.isFinite).sort();
    const quantile = (share) => sorted[Math.round(share * (sorted.length - 1))] ?? 0;
    const spare = 0.6 * (quantile(0.9) - quantile(0.1)) + 0.2 * Math.abs(quantile(0.5));
    low = Math.min(low, Math.max(quantile(0), quantile(0.1) - spare));
    high = Math.max(high, Math.min(quantile(1), quantile(0.9) + spare));
  }
  const room = 0.08 * (high - low) || 1;
  return [low < 0 ? low - room : 0, high + room];
}

/** Each line has `steps`, `values`, a `colour` and perhaps a `dash`. */
export function paintChart(canvas, allLines, step, stride) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const size = { width: Math.round(width * devicePixelRatio), height: Math.round(height * devicePixelRatio) };
  if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
  const context = canvas.getContext("2d");
  context.reset();
  context.scale(devicePixelRatio, devicePixelRatio);

  const lines = allLines.map((line) => ({ ...line, steps: line.steps.slice(-ROWS), values: line.values.slice(-ROWS) }));
  const last = Math.max(ROWS * stride, step);
  const first = last - ROWS * stride;
  const [low, high] = rangeOf(lines);
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const xOf = (step) => MARGIN.left + ((step - first) / (last - first)) * (right - MARGIN.left);
  const yOf = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);

  Object.assign(context, { font: "11px system-ui, sans-serif", textAlign: "right", textBaseline: "middle" });
  for (const value of ticks(low, high, 5)) {
    context.fillStyle = value ? "#1f2a3d" : "#3a4862";
    context.fillRect(MARGIN.left, Math.round(yOf(value)), right - MARGIN.left, 1);
    context.fillStyle = "#97a6bd";
    context.fillText(short(value), MARGIN.left - 8, yOf(value));
  }
  context.fillText("step", MARGIN.left - 16, height - 7);
  context.textAlign = "center";
  for (const tick of ticks(first, last, width / 90)) {
    if (xOf(tick) < right - 14 && xOf(tick) > MARGIN.left + 10) context.fillText(tick, xOf(tick), height - 7);
  }

  context.rect(MARGIN.left, 0, right - MARGIN.left, bottom + 1);
  context.clip();
  for (const { steps, values, colour, dash = [] } of lines.reverse()) {
    context.beginPath();
    values.forEach((value, i) => {
      const y = Math.min(2 * height, Math.max(-height, yOf(value)));
      if (Number.isFinite(values[i - 1])) context.lineTo(xOf(steps[i]), y);
      else context.moveTo(xOf(steps[i]), y);
    });
    context.setLineDash(dash);
    Object.assign(context, { strokeStyle: colour, lineWidth: 1.7, lineJoin: "round" }).stroke();
  }
}
