// What a frame says in numbers and words.

import { paintChart } from "./chart.js";
import { paintBar, short } from "./colours.js";
import { $, capital, element, fill } from "./controls.js";

const [WARM, COOL] = ["#ff9a3d", "#4cc2ff"];
const fixed = (value) => value.toFixed(3).replace(/^-(?=0\.0+$)/, "").replace("-", "−");

export function showScale({ limits }) {
  paintBar($("colours"), limits);
  // Enough digits to tell the ends apart.
  const digits = Math.min(7, 2 + Math.max(0, Math.ceil(Math.log10(Math.abs(limits[1]) / (limits[1] - limits[0] || 1)))));
  fill($("low"), short(limits[0], digits));
  fill($("high"), short(limits[1], digits));
}

export function showChart(setup, { runs, field, step }) {
  const plotted = setup.tunnel
    ? [["drag", "drag_coefficient", WARM], ["lift", "lift_coefficient", COOL]]
    : [[field, `${field}_rms`, COOL]];
  const lines = runs.flatMap(({ engine, columns }) => plotted.map(([name, column, colour]) => {
    const isDashed = runs.length > 1 && engine === "network";
    return {
      name: runs.length > 1 ? `${name}, ${engine}` : name,
      steps: columns.step,
      values: columns[column],
      colour: isDashed && !setup.tunnel ? WARM : colour,
      dash: isDashed ? [5, 4] : undefined,
    };
  }));
  paintChart($("chart"), lines, step, setup.stride);
  fill($("chart-title"), setup.tunnel ? "Force coefficients" : "Root mean square");
  fill($("legend"), lines.map(({ name, colour, dash }) => [name, colour, dash ? "dashed" : "solid"]), (keys) =>
    keys.map(([name, colour, stroke]) => {
      const key = element("span", {}, name);
      key.style.setProperty("--colour", colour);
      key.style.setProperty("--stroke", stroke);
      return key;
    }));
}

function figuresOf(figures, hasBody) {
  if (!hasBody) return ["Draw a free-standing body to measure its forces."];
  if (figures.drag === undefined) {
    return ["The means appear once the flow has settled.", element("progress", { value: figures.settling ?? 0 })];
  }
  const figure = (id, label, text) => element("span", { className: `figure ${id}` }, label, element("b", {}, text));
  return [
    figure("drag", "Mean drag", fixed(figures.drag)),
    figure("lift", "Mean lift", fixed(figures.lift)),
    figure("strouhal", "Strouhal number", figures.strouhal ? fixed(figures.strouhal) : "none"),
  ];
}

export function showNumbers(setup, { runs, about, step }) {
  fill($("step-count"), `step ${step.toLocaleString("en")}`);
  fill($("figures"), [runs.map(({ engine, figures }) => [engine, figures]), about.height], ([rows, height]) =>
    rows.map(([engine, figures]) => {
      const name = rows.length > 1 ? [element("span", { className: "engine" }, capital(engine))] : [];
      return element("div", {}, ...name, ...figuresOf(figures, height > 0));
    }));
  const rows = runs.map(({ engine, seconds, residual }) => [
    engine === "network" ? "Network" : `Classical, ${setup.method}`,
    seconds === null ? "–" : short(1000 * seconds, 2),
    residual === null ? "–" : residual.toExponential(1),
  ]);
  fill($("speeds").tBodies[0], rows, () =>
    rows.map((cells) => element("tr", {}, ...cells.map((text) => element("td", {}, text)))));
  const commands = runs.map((run) => run.command).filter(Boolean);
  fill($("command"), commands.join("\n"));
  $("copy").disabled = !commands.length;
  const placeholder = setup.name === "SOLVER" ? " For SOLVER, write what you gave to nstagger live." : "";
  fill($("command-text"), commands.length
    ? `Save ${setup.sceneFile} first. The command runs that scene from its start.${placeholder}`
    : "An empty channel has no command.");
}

/** What the user should know of this scene and solver. */
export function notesOn({ lanes, stride, leaps }, { runs, about, step, changedAt }) {
  const network = runs.find((run) => run.engine === "network");
  const isSeeded = network && !lanes.joint && stride < lanes.period && lanes.period > 2;
  return [
    network?.doubts.length && `Outside the network's range: ${network.doubts.join("; ")}. Do not trust it here.`,
    isSeeded && step - changedAt < lanes.period
      && `The classical solver supplies the first ${lanes.period} steps, from which the network's staggered runs begin.`,
    leaps && `This network leaps to step ${stride} in one call, so the page shows where each scene ends.`,
    about.hasWall && "A solid that joins a wall counts as wall, and gets no drag or lift.",
  ].filter(Boolean);
}
