// Particles that ride on the server's velocity: streaks from an inlet, or else scattered tracers.

const STREAKS = 20;
const SPACING = 0.6;  // between a streak's particles, in cells
const BREAKS_AT = 5;  // the spacing at which a stretched streak has faded away
const TRACERS = 3000;
const TRACER_FRAMES = 120;
const MOST_SUBSTEPS = 12;
const CLEAR_WHITE = 0x00ffffff;

export class Smoke {
  #next = 0;
  #owed = new Float32Array(STREAKS);
  #lastOf = new Int32Array(STREAKS).fill(-1);
  #earlier = null;
  #canvas = new OffscreenCanvas(1, 1);
  #image = new ImageData(1, 1);
  #isPainted = false;

  /** `inlet` is the x at which streaks begin. */
  constructor([width, height], inlet) {
    const count = inlet ? Math.ceil((1.4 * STREAKS * width) / SPACING) : TRACERS;
    Object.assign(this, { width, height, inlet, count });
    [this.x, this.y] = [0, 1].map(() => new Float32Array(count).fill(NaN));
    /** For each particle, the one that its streak emitted next, or -1. */
    this.follower = new Int32Array(count).fill(-1);
  }

  clear() {
    this.x.fill(NaN);
    this.#earlier = null;
    this.#image = new ImageData(1, 1);
    this.#isPainted = false;
  }

  follow(other) {
    for (const name of ["x", "y", "follower"]) this[name].set(other[name]);
    this.#owed.set(other.#owed);
    this.#lastOf.set(other.#lastOf);
    [this.#next, this.#earlier, this.#isPainted] = [other.#next, other.#earlier, false];
  }

  /** Carry them on by so many steps, to the frame with this velocity. */
  advance(velocity, steps, solids) {
    const [u, v] = velocity.map((now, axis) => {
      const before = this.#earlier?.[axis] ?? now;
      return now.map((value, i) => (value + before[i]) / 2);
    });
    if (!this.#earlier && !this.inlet) this.#scatter(this.count);
    this.#earlier = velocity;
    let fastest = 0;
    for (let i = 0; i < u.length; i++) fastest = Math.max(fastest, Math.abs(u[i]), Math.abs(v[i]));
    const substeps = Math.min(MOST_SUBSTEPS, Math.ceil((fastest * steps) / 2.5) || 1);
    for (let i = 0; i < substeps; i++) {
      this.#move(u, v, steps / substeps, solids);
      if (this.inlet) this.#emit(u, steps / substeps);
    }
    if (!this.inlet) this.#scatter(this.count / TRACER_FRAMES);
    this.#isPainted = false;
  }

  /** A canvas of this size that shows them. Tracers leave trails. */
  layer(across, up) {
    if (this.#image.width !== across || this.#image.height !== up) {
      Object.assign(this.#canvas, { width: across, height: up });
      this.#image = new ImageData(across, up);
      new Uint32Array(this.#image.data.buffer).fill(CLEAR_WHITE);
    } else if (this.#isPainted) {
      return this.#canvas;
    }
    const { data } = this.#image;
    if (this.inlet) new Uint32Array(data.buffer).fill(CLEAR_WHITE);
    else for (let i = 3; i < data.length; i += 4) data[i] = data[i] * 0.88 - 1;
    const [scaleX, scaleY] = [across / this.width, up / this.height];
    const dot = (a, b, alpha) => {
      const x = (a + 0.5) * scaleX - 0.5, y = up - (b + 0.5) * scaleY - 0.5;
      if (!(x >= 0 && x < across - 1 && y >= 0 && y < up - 1)) return;
      const s = x - (x | 0), t = y - (y | 0), at = 4 * ((y | 0) * across + (x | 0)) + 3;
      data[at] += alpha * (1 - s) * (1 - t);
      data[at + 4] += alpha * s * (1 - t);
      data[at + 4 * across] += alpha * (1 - s) * t;
      data[at + 4 * across + 4] += alpha * s * t;
    };
    const { x, y, count, follower } = this;
    const strength = this.inlet ? Math.min(200, 45 + 22 * scaleX) : 170;
    for (let k = 0; k < count; k++) {
      const lifeLeft = ((k - this.#next + count) % count) / count;
      const alpha = strength * Math.min(1, 5 * lifeLeft);
      if (!this.inlet) dot(x[k], y[k], alpha);
      if (follower[k] < 0) continue;
      const dx = x[follower[k]] - x[k], dy = y[follower[k]] - y[k];
      const length = Math.sqrt(dx * dx + dy * dy);
      if (!(length < BREAKS_AT)) continue;
      const dots = Math.ceil(length * scaleX);
      const each = (alpha * (1 - length / BREAKS_AT) * length * scaleX) / dots;
      for (let i = 0; i < dots; i++) dot(x[k] + (dx * i) / dots, y[k] + (dy * i) / dots, each);
    }
    this.#canvas.getContext("2d").putImageData(this.#image, 0, 0);
    this.#isPainted = true;
    return this.#canvas;
  }

  /** By the midpoint rule. What leaves the grid or enters a solid is lost. */
  #move(u, v, time, solids) {
    const { width, height, x, y } = this;
    const sample = (field, a, b) => {
      const at = (a | 0) * height + (b | 0), s = a - (a | 0), t = b - (b | 0);
      return (field[at] * (1 - t) + field[at + 1] * t) * (1 - s)
        + (field[at + height] * (1 - t) + field[at + height + 1] * t) * s;
    };
    const isInside = (a, b) => a >= 0 && a < width - 1 && b >= 0 && b < height - 1;
    for (let k = 0; k < this.count; k++) {
      const a = x[k], b = y[k];
      x[k] = NaN;
      if (!isInside(a, b) || solids?.[((a + 0.5) | 0) * height + ((b + 0.5) | 0)]) continue;
      const midA = a + (time / 2) * sample(u, a, b), midB = b + (time / 2) * sample(v, a, b);
      if (!isInside(midA, midB)) continue;
      x[k] = a + time * sample(u, midA, midB);
      y[k] = b + time * sample(v, midA, midB);
    }
  }

  #emit(u, time) {
    for (let streak = 0; streak < STREAKS; streak++) {
      const y = this.height * (0.12 + (0.76 * streak) / (STREAKS - 1)) - 0.5;
      this.#owed[streak] += Math.max(0, time * u[this.inlet * this.height + Math.round(y)]);
      while (this.#owed[streak] >= SPACING) {
        this.#owed[streak] -= SPACING;
        if (this.#lastOf[streak] >= 0) this.follower[this.#lastOf[streak]] = this.#next;
        this.#lastOf[streak] = this.#next;
        this.#add(this.inlet + this.#owed[streak], y);
      }
    }
  }

  #scatter(count) {
    for (let i = 0; i < count; i++) this.#add(Math.random() * (this.width - 1), Math.random() * (this.height - 1));
  }

  /** In place of the oldest. */
  #add(x, y) {
    [this.x[this.#next], this.y[this.#next], this.follower[this.#next]] = [x, y, -1];
    this.#next = (this.#next + 1) % this.count;
  }
}
