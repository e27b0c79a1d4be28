// The obstacles as a mask, and the ways to edit it. Points are in cells, with y upwards.
// Like every array here, the mask holds point (x, y) at x * height + y.

const UNDOS = 50;
const CLEAR_OF_ENDS = 3;

export class Drawing {
  /** The body in hand. It keeps the shape that it had when picked, so that turning never wears it. */
  body = null;
  #earlier = [];

  constructor([width, height], frame, onChange) {
    Object.assign(this, { width, height, onChange, mask: new Uint8Array(width * height) });
    const ends = frame[0] + CLEAR_OF_ENDS;
    this.box = { left: ends, right: width - 1 - ends, bottom: frame[1], top: height - 1 - frame[1] };
  }

  get canUndo() { return this.#earlier.length > 0; }

  /** Call before an edit that Undo should take back as one. */
  remember() {
    this.#earlier = [...this.#earlier.slice(1 - UNDOS), this.mask.slice()];
  }

  undo() {
    let mask = this.#earlier.pop();
    while (this.canUndo && mask.every((bit, i) => bit === this.mask[i])) mask = this.#earlier.pop();
    if (mask) this.set(mask);
  }

  set(mask) {
    this.mask = mask;
    this.body = null;
    this.onChange();
  }

  stroke(from, to, radius, isSolid) {
    const [dx, dy] = [to.x - from.x, to.y - from.y];
    const mask = this.mask.slice();
    const middle = { x: from.x + dx / 2, y: from.y + dy / 2 };
    this.#around(middle, Math.hypot(dx, dy) / 2 + radius, isSolid, (x, y, i) => {
      const along = ((x - from.x) * dx + (y - from.y) * dy) / (dx * dx + dy * dy || 1);
      const t = Math.min(1, Math.max(0, along));
      if (Math.hypot(x - from.x - t * dx, y - from.y - t * dy) <= radius) mask[i] = isSolid;
    });
    this.set(mask);
  }

  /** Take the nearest body within reach in hand. Returns whether there is one. */
  pick(point, reach) {
    let nearest = null;
    this.#around(point, reach, false, (x, y, i) => {
      const distance = Math.hypot(x - point.x, y - point.y);
      if (this.mask[i] && distance <= reach) [nearest, reach] = [i, distance];
    });
    if (nearest === null) this.body = null;
    else if (!this.body || this.body.rest[nearest]) this.#take(nearest);
    return this.body !== null;
  }

  /** Take the next body downstream in hand, or after the last one the first. */
  pickNext() {
    const left = this.mask.slice();
    const firsts = [];
    for (let i = left.indexOf(1); i >= 0; i = left.indexOf(1, i)) {
      firsts.push(i);
      this.#lift(left, i);
    }
    const held = firsts.findIndex((i) => this.body && !this.body.rest[i]);
    if (firsts.length) this.#take(firsts[(held + 1) % firsts.length]);
  }

  /** Put the body's centre here, at this angle anticlockwise. */
  place({ x, y }, angle) {
    const { body, box } = this;
    x = Math.min(box.right, Math.max(box.left, x));
    y = Math.min(box.top, Math.max(box.bottom, y));
    // Whole shifts leave an unturned body exactly as it was.
    body.at = { x: body.home.x + Math.round(x - body.home.x), y: body.home.y + Math.round(y - body.home.y) };
    body.angle = angle;
    const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
    this.mask = body.rest.slice();
    this.#around(body.at, body.radius + 1, true, (x, y, i) => {
      const [dx, dy] = [x - body.at.x, y - body.at.y];
      const cover = this.#sample(body.shape, body.home.x + cos * dx + sin * dy, body.home.y - sin * dx + cos * dy);
      if (cover > 0.45) this.mask[i] = 1;  // a little under half, so that thin lines stay whole
    });
    this.onChange();
  }

  #take(index) {
    const rest = this.mask.slice();
    const points = this.#lift(rest, index);
    const mean = (axis) => points.reduce((sum, point) => sum + point[axis], 0) / points.length;
    const home = { x: mean("x"), y: mean("y") };
    const radius = points.reduce((most, { x, y }) => Math.max(most, Math.hypot(x - home.x, y - home.y)), 1);
    const shape = this.mask.map((bit, i) => bit - rest[i]);
    this.body = { rest, shape, home, radius, at: home, angle: 0 };
  }

  /** Remove the part that holds this index from a mask. Returns its points. */
  #lift(mask, index) {
    const points = [{ x: Math.floor(index / this.height), y: index % this.height }];
    mask[index] = 0;
    for (const point of points) {
      this.#around(point, 1, false, (x, y, i) => {
        if (mask[i]) points.push({ x, y });
        mask[i] = 0;
      });
    }
    return points;
  }

  #sample(mask, x, y) {
    const [i, j] = [Math.floor(x), Math.floor(y)];
    const at = (a, b) => (b >= 0 && b < this.height && mask[a * this.height + b]) || 0;
    const column = (a) => at(a, j) * (j + 1 - y) + at(a, j + 1) * (y - j);
    return column(i) * (i + 1 - x) + column(i + 1) * (x - i);
  }

  /** Visit the points of a square; with `inBox`, only those that may be painted. */
  #around({ x, y }, reach, inBox, visit) {
    const box = inBox ? this.box : { left: 0, right: this.width - 1, bottom: 0, top: this.height - 1 };
    for (let i = Math.max(box.left, Math.ceil(x - reach)); i <= Math.min(box.right, x + reach); i++) {
      for (let j = Math.max(box.bottom, Math.ceil(y - reach)); j <= Math.min(box.top, y + reach); j++) {
        visit(i, j, i * this.height + j);
      }
    }
  }
}
