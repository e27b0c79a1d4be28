// Small pieces of the page. All text goes in as text, never as markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

const shown = new WeakMap();

/** Fill a node with what `build` makes of the content, unless it shows that already. */
export function fill(node, content, build = (text) => [text]) {
  const key = JSON.stringify(content);
  if (shown.get(node) !== key) node.replaceChildren(...build(content));
  shown.set(node, key);
}

/** Radio buttons from [value, label] pairs. Returns a function that chooses one. */
export function choice(node, options, onChoice) {
  const inputs = options.map(([value, label], i) => {
    const input = element("input", { type: "radio", name: node.id, value, checked: !i, onchange: () => onChoice(value) });
    node.append(element("label", {}, input, label));
    return input;
  });
  return (value) => inputs.find((input) => input.value === value).click();
}

/** A range beside a box for its number. The box shows the value times `unit`. */
export class Slider {
  constructor(label, { low, high, value, logarithmic }, onInput) {
    Object.assign(this, { low, high, value, unit: 1 });
    const [warp, unwarp] = logarithmic ? [Math.log, Math.exp] : [Number, Number];
    this.shareOf = (x) => (warp(x) - warp(low)) / (warp(high) - warp(low));
    const set = (shownValue) => {
      if (Number.isFinite(shownValue)) this.value = Math.min(high, Math.max(low, Number((shownValue / this.unit).toPrecision(6))));
      this.show();
      onInput();
    };
    this.range = element("input", { type: "range", min: 0, max: 1, step: 0.005, ariaLabel: label });
    this.range.oninput = () => {
      const chosen = unwarp(warp(low) + this.range.valueAsNumber * (warp(high) - warp(low)));
      set(Number((chosen * this.unit).toPrecision(4)));
    };
    this.box = element("input", { type: "number", step: "any", ariaLabel: `${label}, as a number` });
    this.box.onchange = () => set(this.box.valueAsNumber);
    this.element = element("div", { className: "slider" }, element("span", {}, label), this.range, this.box);
    this.show();
  }

  show() {
    this.range.value = this.shareOf(this.value);
    this.range.ariaValueText = this.box.value = Number((this.value * this.unit).toPrecision(this.unit === 1 ? 4 : 3));
  }
}
