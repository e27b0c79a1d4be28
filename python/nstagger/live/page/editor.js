// Mouse, finger and keyboard on the flow: they draw, erase, drag and turn.

const TURN = Math.PI / 36;
const GRIP_PIXELS = 22;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

export class Editor {
  tool = "draw";
  radius = 5;
  /** Where the brush is shown, or null. */
  cursor = null;
  #drag = null;

  constructor(drawing, repaint) {
    Object.assign(this, { drawing, repaint });
  }

  /** The knob that turns the body in hand. It begins on the side that has more room. */
  get knob() {
    const { body, height } = this.drawing;
    if (!body || this.tool !== "move") return null;
    const reach = Math.min(body.radius + 0.09 * height, 0.42 * height);
    const side = body.at.y > 0.55 * height ? -1 : 1;
    return { x: body.at.x - side * reach * Math.sin(body.angle), y: body.at.y + side * reach * Math.cos(body.angle) };
  }

  use(tool) {
    this.tool = tool;
    if (tool === "move" && !this.drawing.body) this.drawing.pickNext();
    this.repaint();
  }

  turn(direction) {
    const { drawing } = this;
    if (!drawing.body) drawing.pickNext();
    if (!drawing.body) return;
    drawing.remember();
    drawing.place(drawing.body.at, drawing.body.angle + direction * TURN);
  }

  watch(canvas) {
    const { drawing } = this;
    const pointOf = (event) => {
      const { left, top, width, height } = canvas.getBoundingClientRect();
      return {
        x: ((event.clientX - left) / width) * drawing.width - 0.5,
        y: (1 - (event.clientY - top) / height) * drawing.height - 0.5,
      };
    };
    canvas.tabIndex = 0;
    canvas.oncontextmenu = (event) => event.preventDefault();
    canvas.onpointerdown = (event) => {
      if (!event.isPrimary) return;
      canvas.setPointerCapture(event.pointerId);
      const tool = event.button === 2 ? "erase" : this.tool;
      this.#press(pointOf(event), tool, (GRIP_PIXELS * drawing.width) / canvas.clientWidth);
    };
    canvas.onpointermove = (event) => {
      if (!event.isPrimary) return;
      this.cursor = pointOf(event);
      this.#drag?.(this.cursor);
      this.repaint();
    };
    canvas.onpointerup = canvas.onpointercancel = () => { this.#drag = null; };
    canvas.onpointerleave = canvas.onblur = () => {
      this.cursor = null;
      this.repaint();
    };
    canvas.onkeydown = (event) => {
      if (!event.ctrlKey && !event.metaKey && !event.altKey && this.#key(event)) event.preventDefault();
      this.repaint();
    };
  }

  #press(start, tool, grip) {
    const { drawing, knob } = this;
    if (tool !== "move") {
      let last = start;
      drawing.remember();
      this.#drag = (point) => {
        drawing.stroke(last, point, this.radius, tool === "draw");
        last = point;
      };
      return this.#drag(start);
    }
    const distance = (point) => Math.hypot(point.x - start.x, point.y - start.y);
    const isTurning = knob && distance(knob) < Math.min(grip, distance(drawing.body.at));
    if (isTurning || drawing.pick(start, grip)) {
      const { at, angle } = drawing.body;
      const bearing = (point) => Math.atan2(point.y - at.y, point.x - at.x);
      drawing.remember();
      this.#drag = (point) => {
        if (!drawing.body) return;
        if (isTurning) drawing.place(at, angle + bearing(point) - bearing(start));
        else drawing.place({ x: at.x + point.x - start.x, y: at.y + point.y - start.y }, angle);
      };
    }
    this.repaint();
  }

  /** Returns whether the key was for the editor. */
  #key({ key, shiftKey, repeat }) {
    const { drawing } = this;
    const [dx, dy] = ARROWS[key] ?? [0, 0];
    if (!dx && !dy && key !== "Enter") return false;
    if (this.tool === "move") {
      if (key === "Enter" || !drawing.body) drawing.pickNext();
      if (key !== "Enter" && drawing.body) {
        const { at, angle } = drawing.body;
        if (!repeat) drawing.remember();
        drawing.place({ x: at.x + dx, y: at.y + dy }, angle);
      }
      return true;
    }
    const from = this.cursor ?? { x: Math.round(drawing.width / 3), y: Math.round(drawing.height / 2) };
    const within = (value, size) => Math.min(size - 1, Math.max(0, value));
    this.cursor = { x: within(from.x + 2 * dx, drawing.width), y: within(from.y + 2 * dy, drawing.height) };
    if (shiftKey || key === "Enter") {
      if (!repeat) drawing.remember();
      drawing.stroke(from, this.cursor, this.radius, this.tool === "draw");
    }
    return true;
  }
}
