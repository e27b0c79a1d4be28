// One solver's view: its field, the smoke, the solids and the editor's marks.

import { paintField } from "./colours.js";
import { Smoke } from "./smoke.js";

const MOST_PIXELS_ACROSS = 1800;
const [BODY, EDGE, WALL, MARK] = ["#56637c", "#f0f5fc", "#273247", "#4cc2ff"];
const BLUR = [0.12, 0.23, 0.3, 0.23, 0.12];
const CORNERS = [[0, 0], [1, 0], [1, 1], [0, 1]];

/**
 * The solids within a box, as paths of their `area` and their `edge`, by marching squares.
 * The edge is smoothed, but always passes between a solid point and a fluid one.
 */
export function outlineOf(mask, height, [left, bottom, right, top]) {
  const [area, edge] = [new Path2D(), new Path2D()];
  const at = (x, y) => (x >= left && x <= right && y >= bottom && y <= top ? mask[x * height + y] : 0);
  const depth = (x, y) => {
    let blurred = -0.44;
    BLUR.forEach((p, a) => BLUR.forEach((q, b) => { blurred += p * q * at(x + a - 2, y + b - 2); }));
    return at(x, y) ? Math.max(blurred, 0.05) : Math.min(blurred, -0.01);
  };
  for (let x = left - 1; x <= right; x++) {
    let strip = 0;
    for (let y = bottom - 1; y <= top; y++) {
      const count = at(x, y) + at(x + 1, y) + at(x + 1, y + 1) + at(x, y + 1);
      if (count === 4) {
        strip++;
        continue;
      }
      if (strip) area.rect(x, y - strip, 1, strip);
      strip = 0;
      if (!count) continue;
      const points = CORNERS.flatMap(([a, b], k) => {
        const [c, d] = CORNERS[(k + 1) % 4];
        const [here, there] = [depth(x + a, y + b), depth(x + c, y + d)];
        const share = here / (here - there);
        const crossing = { x: x + a + share * (c - a), y: y + b + share * (d - b), leaves: here > 0 };
        return [here > 0 && { x: x + a, y: y + b }, here * there < 0 && crossing].filter(Boolean);
      });
      area.moveTo(points[0].x, points[0].y);
      points.forEach((point, k) => {
        const next = points[(k + 1) % points.length];
        area.lineTo(next.x, next.y);
        if (!point.leaves) return;
        edge.moveTo(point.x, point.y);
        edge.lineTo(next.x, next.y);
      });
    }
  }
  return { area, edge };
}

export class Pane {
  #field = new OffscreenCanvas(1, 1);
  #step = null;

  constructor(setup, title) {
    this.setup = setup;
    this.title = title;
    this.smoke = new Smoke(setup.shape, setup.tunnel?.frame[0]);
    this.element = document.createElement("figure");
    this.canvas = document.createElement("canvas");
    const caption = Object.assign(document.createElement("figcaption"), { textContent: title });
    this.canvas.setAttribute("aria-label", `The simulation by the ${title.toLowerCase()}`);
    this.element.className = "pane";
    this.element.append(this.canvas, caption);
  }

  /** Begin where another pane is, as the solver does. */
  follow(other) {
    this.#step = other.#step;
    this.smoke.follow(other.smoke);
  }

  take(frame, run, hasSmoke, solids) {
    paintField(this.#field, run.picture, this.setup.shape, frame.limits);
    const steps = frame.step - (this.#step ?? frame.step);
    this.hasSmoke = hasSmoke && run.velocity !== null;
    if (!this.hasSmoke || steps < 0) this.smoke.clear();
    else if (steps) this.smoke.advance(run.velocity, steps, solids);
    this.#step = frame.step;
  }

  paint(outline, editor) {
    const { canvas, setup: { shape: [width, height], aspect, tunnel } } = this;
    const across = Math.min(MOST_PIXELS_ACROSS, Math.round(canvas.clientWidth * devicePixelRatio)) || 1;
    const up = Math.round(across / aspect) || 1;
    if (canvas.width !== across || canvas.height !== up) Object.assign(canvas, { width: across, height: up });
    const context = canvas.getContext("2d");
    context.resetTransform();
    context.clearRect(0, 0, across, up);
    context.drawImage(this.#field, 0, 0, across, up);
    if (this.hasSmoke) context.drawImage(this.smoke.layer(across, up), 0, 0);
    if (!tunnel) return;
    context.setTransform(across / width, 0, 0, -up / height, across / width / 2, up - up / height / 2);
    const pixel = width / canvas.clientWidth;
    this.#paintFrame(context, pixel);
    Object.assign(context, { fillStyle: BODY, strokeStyle: EDGE, lineWidth: Math.min(0.7, 1.8 * pixel), lineCap: "round" });
    context.fill(outline.area);
    context.stroke(outline.edge);
    if (editor) this.#paintMarks(context, editor, pixel);
  }

  #paintFrame(context, pixel) {
    const { shape: [width, height], tunnel: { frame: [ends, sides] } } = this.setup;
    context.beginPath();
    context.rect(-1, -1, width + 1, height + 1);
    context.rect(ends - 0.5, sides - 0.5, width - 2 * ends, height - 2 * sides);
    context.fillStyle = WALL;
    context.fill("evenodd");
    context.beginPath();
    for (const x of [ends / 2 - 0.5, width - ends / 2 - 0.5]) {
      for (const y of [0.26, 0.38, 0.5, 0.62, 0.74].map((share) => share * height - 0.5)) {
        context.moveTo(x - 0.7, y - 1.3);
        context.lineTo(x + 0.7, y);
        context.lineTo(x - 0.7, y + 1.3);
      }
    }
    Object.assign(context, { strokeStyle: "#7f90ab", lineWidth: 1.3 * pixel });
    context.stroke();
  }

  #paintMarks(context, { tool, cursor, radius, knob, drawing: { body } }, pixel) {
    const circle = ({ x, y }, size) => {
      context.beginPath();
      context.arc(x, y, size, 0, 2 * Math.PI);
    };
    Object.assign(context, { strokeStyle: tool === "erase" ? "#ff7a6b" : MARK, fillStyle: MARK, lineWidth: 1.5 * pixel });
    if (knob) {
      context.beginPath();
      context.moveTo(body.at.x, body.at.y);
      context.lineTo(knob.x, knob.y);
      context.stroke();
      circle(body.at, 3 * pixel);
      context.fill();
      circle(knob, 7 * pixel);
      context.fill();
      context.strokeStyle = "#fff";
      context.stroke();
    } else if (cursor && tool !== "move") {
      circle(cursor, radius);
      context.stroke();
    }
  }
}
