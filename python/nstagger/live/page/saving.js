// The files that the page hands to the user.

import { $, capital, element } from "./controls.js";

export function save(name, blob) {
  const href = URL.createObjectURL(blob);
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** One solver's columns as the commands name them. With two, a first column says whose a row is. */
export function tableOf({ runs }) {
  const lead = (text) => (runs.length > 1 ? [text] : []);
  const rows = runs.flatMap(({ engine, columns }) => Array.from(columns.step, (_, i) =>
    [...lead(engine), ...Object.values(columns).map((values) => (Number.isNaN(values[i]) ? "" : Number(values[i].toPrecision(8))))]));
  const lines = [[...lead("solver"), ...Object.keys(runs[0].columns)], ...rows];
  return new Blob(lines.map((cells) => `${cells.join(",")}\n`), { type: "text/csv" });
}

/** The panes one above another, each with its caption and the colour bar. */
export function pictureOf(panes, caption) {
  const width = Math.max(900, panes[0].canvas.width);
  const height = Math.round((width * panes[0].canvas.height) / panes[0].canvas.width);
  const unit = Math.round(width / 70);
  const canvas = new OffscreenCanvas(width, panes.length * (height + 3 * unit));
  const context = canvas.getContext("2d");
  context.fillStyle = "#0a0e16";
  context.fillRect(0, 0, canvas.width, canvas.height);
  Object.assign(context, { fillStyle: "#e6ecf5", font: `${unit}px system-ui, sans-serif`, textBaseline: "middle" });
  for (const pane of panes) {
    const middle = height + 1.5 * unit;
    context.drawImage(pane.canvas, 0, 0, width, height);
    context.drawImage($("colours"), width - 18 * unit, middle - 0.4 * unit, 12 * unit, 0.8 * unit);
    context.textAlign = "right";
    context.fillText($("low").textContent, width - 18.5 * unit, middle);
    context.textAlign = "left";
    context.fillText($("high").textContent, width - 5.5 * unit, middle);
    context.fillText(`${capital(caption)}, by the ${pane.title.toLowerCase()}`, unit, middle);
    context.translate(0, height + 3 * unit);
  }
  return canvas.convertToBlob();
}
