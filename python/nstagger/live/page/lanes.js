// The method, shown: a field dealt out to the sub-grids that the network's lanes see.

import { paintField } from "./colours.js";
import { $, element } from "./controls.js";

const MOST_SHOWN = 16;

export class Lanes {
  #views = [];

  constructor({ shape, lanes, leaps }) {
    const [across, up] = lanes.factors;
    const colourOf = (lane) => `hsl(${200 + (lane * 360) / (across * up)} 85% 68%)`;
    Object.assign(this, { shape, factors: lanes.factors });
    for (let lane = 0; lane < Math.min(across * up, MOST_SHOWN); lane++) {
      const offset = [Math.floor(lane / up), lane % up];
      const slices = offset.map((first, axis) => (this.factors[axis] > 1 ? `${first}::${this.factors[axis]}` : ":"));
      const canvas = element("canvas");
      const figure = element("figure", {}, canvas, element("figcaption", {}, `[${slices.join(", ")}]`));
      figure.style.setProperty("--colour", colourOf(lane));
      figure.style.setProperty("--share", `${100 / (across * up > 4 ? Math.min(Math.ceil((across * up) / 2), 8) : across * up)}%`);
      $("lanes-views").append(figure);
      this.#views.push({ canvas, offset });
    }
    this.#paintPattern(colourOf);
    $("lanes-text").textContent = this.#explanation(lanes, leaps);
  }

  paint(picture, limits, solids) {
    const values = solids ? picture.map((value, i) => (solids[i] ? NaN : value)) : picture;
    for (const { canvas, offset } of this.#views) paintField(canvas, values, this.shape, limits, offset, this.factors);
  }

  #explanation({ factors: [across, up], period, joint, independent }, leaps) {
    const coarse = this.shape.map((n, axis) => Math.ceil(n / this.factors[axis])).join(" × ");
    const count = across * up;
    return [
      count > 1
        ? `The ${this.shape.join(" × ")} points are dealt out to ${count} sub-grids of ${coarse}, as the dots show.
           The network advances each in its own lane, and the results interleave into the fine grid again.`
        : "This network has one lane, which sees the whole grid.",
      count > 1 && (independent ? "No lane ever sees another." : "Before each call, the lanes' inputs are formed on the fine grid."),
      period > 1 && !leaps && (joint
        ? `One call gives the next ${period} steps.`
        : `Time is dealt out too: one call leaps ${period} steps, so ${period} staggered runs fill in the frames.`),
      count > MOST_SHOWN && `Here are the first ${MOST_SHOWN}.`,
    ].filter(Boolean).join(" ");
  }

  #paintPattern(colourOf) {
    const [[across, up], columns, rows, gap] = [this.factors, 12, 4, 32];
    const context = Object.assign($("lanes-pattern"), { width: columns * gap, height: rows * gap }).getContext("2d");
    for (let x = 0; x < columns; x++) {
      for (let y = 0; y < rows; y++) {
        context.fillStyle = colourOf((x % across) * up + (y % up));
        context.beginPath();
        context.arc((x + 0.5) * gap, (rows - y - 0.5) * gap, gap / 4, 0, 2 * Math.PI);
        context.fill();
      }
    }
  }
}
