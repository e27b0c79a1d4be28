// Joins the controls to the wishes that go to the server, and its frames to the views.

import { $, capital, choice, element, fill, Slider } from "./controls.js";
import { Drawing } from "./drawing.js";
import { Editor } from "./editor.js";
import { Lanes } from "./lanes.js";
import { Link, packed, post, unpacked } from "./link.js";
import { outlineOf, Pane } from "./pane.js";
import { notesOn, showChart, showNumbers, showScale } from "./readouts.js";
import { pictureOf, save, tableOf } from "./saving.js";

const TITLES = { network: "Network", classical: "Classical solver" };
const NOTICE_MILLISECONDS = 12_000;
const WISH_MILLISECONDS = 30;
const CHART_MILLISECONDS = 60;

const fetchSetup = async () => (await fetch("setup")).text();
const setupText = await fetchSetup();
const setup = JSON.parse(setupText);
const { tunnel, shape } = setup;
const points = shape[0] * shape[1];
const wishes = { engines: [], field: setup.fields[0], seed: 0, paused: false, fast: false, steps: 0, resets: 0, serial: 0 };
const panes = Object.fromEntries(setup.engines.map((engine) => [engine, new Pane(setup, TITLES[engine])]));
const drawing = tunnel && new Drawing(shape, tunnel.frame, () => { solids = null; wish(); });
const editor = tunnel && new Editor(drawing, repaint);
const lanes = setup.lanes?.factors && new Lanes(setup);
const sliders = setup.sliders.map((slider) => new Slider(tunnel ? "Reynolds number" : slider.name, slider, wish));

let link, lostBecause = null;
let frame = null, isFrameNew = false, isWishNew = false, isPaintAsked = false, chartedAt = 0, sentAt = 0;
let running = [], solids = null, notices = [], noticeTimer;

// ---- A wish goes at once, or in a flurry with the next painting. Only the newest frame is painted.

function wish(changes) {
  Object.assign(wishes, changes);
  document.body.dataset.serial = ++wishes.serial;
  isWishNew = true;
  if (performance.now() - sentAt > WISH_MILLISECONDS) queueMicrotask(send);
  repaint();
}

function send() {
  if (!isWishNew) return;
  [isWishNew, sentAt] = [false, performance.now()];
  link.send(wishesAsText());
  showWishes();
}

function wishesAsText() {
  const values = sliders.map((slider) => slider.value);
  return JSON.stringify({ ...wishes, values, drawing: tunnel ? packed(drawing.mask) : "" });
}

function repaint() {
  if (!isPaintAsked) requestAnimationFrame(paint);
  isPaintAsked = true;
}

const shownPanes = () => (running.length ? running : wishes.engines.map((engine) => panes[engine]));

function paint(now) {
  isPaintAsked = false;
  send();
  if (isFrameNew) link.send("painted");
  if (tunnel) findSolids();
  if (isFrameNew) showFrame();
  fill($("panes"), shownPanes().map((pane) => pane.title), () => shownPanes().map((pane) => pane.element));
  for (const pane of shownPanes()) pane.paint(solids?.outline, editor);
  if (frame && !setup.leaps && (now - chartedAt > CHART_MILLISECONDS || wishes.paused || frame.trouble)) {
    showChart(setup, frame);
    chartedAt = now;
  }
  showTrouble();
  fill($("notes"), [...notices, ...(frame ? notesOn(setup, frame) : [])], (texts) =>
    texts.map((text) => element("p", {}, text)));
  if (isFrameNew) document.dispatchEvent(new CustomEvent("painted", { detail: frame }));
  isFrameNew = false;
}

/** The drawing, and what the server has added to it, such as enclosed fluid. */
function findSolids() {
  const filled = frame?.trouble?.kind === "refused" ? null : frame?.about.filled;
  if (solids && solids.filled === filled) return;
  const mask = filled ? unpacked(filled, points).map((bit, i) => bit | drawing.mask[i]) : drawing.mask;
  const [ends, sides] = tunnel.frame;
  solids = { filled, mask, outline: outlineOf(mask, shape[1], [ends, sides, shape[0] - 1 - ends, shape[1] - 1 - sides]) };
}

function showWishes() {
  fill($("pause"), wishes.paused ? "Run" : "Pause");
  $("fast").ariaPressed = wishes.fast;
  $("undo").disabled = !drawing?.canUndo;
}

function showFrame() {
  const { runs, about, limits } = frame;
  const hasSmoke = $("smoke").checked && !(wishes.fast && !wishes.paused);
  const [earlier, now] = [running, runs.map((run) => panes[run.engine])];
  for (const pane of now) if (earlier.length && !earlier.includes(pane)) pane.follow(earlier[0]);
  running = now;
  running.forEach((pane, i) => pane.take(frame, runs[i], hasSmoke, solids?.mask));
  showScale(frame);
  showNumbers(setup, frame);
  if (!runs.length) return;
  $("smoke-row").hidden = runs[0].velocity === null;
  if ($("show-lanes").checked) lanes.paint(runs[0].picture, limits, solids?.mask);
  if (!tunnel) return;
  const [slider] = sliders;
  if (slider.unit !== about.reynoldsPerSpeed) Object.assign(slider, { unit: about.reynoldsPerSpeed }).show();
  const measure = about.height ? `the bodies' height, ${about.height} cells` : `a length of ${about.length} cells`;
  fill($("flow-text"), `From an inflow of ${slider.value.toPrecision(3)} and ${measure}.`);
}

// ---- Trouble, and the ways back.

const WAYS = {
  "Reconnect": reconnect,
  "Undo": () => drawing.undo(),
  "Erase": () => chooseTool("erase"),
  "Clear": () => $("clear").click(),
  "Start again": () => $("reset").click(),
  "Use the classical solver": () => chooseEngines("classical"),
};

function troubleNow() {
  const { kind, engine, text } = frame?.trouble ?? {};
  const kept = tunnel ? " Your drawing is kept." : "";
  if (lostBecause !== null) return ["The connection is closed", `${lostBecause}${kept}`, ["Reconnect"]];
  if (kind === "refused") {
    const ways = tunnel ? [drawing.canUndo ? "Undo" : "Clear", "Erase"] : ["Start again"];
    return ["The flow is waiting", `${capital(text)}.`, ways];
  }
  if (kind !== "failed") return null;
  const ways = ["Start again", ...(engine === "network" ? ["Use the classical solver"] : [])];
  // In the tunnel, a solver's own advice is of settings that the page lacks.
  const said = tunnel ? `${text.split(". ")[0]}. Lower the Reynolds number, or change the scene` : text;
  return [`The ${TITLES[engine].toLowerCase()} has lost the flow`, `${capital(said)}.${kept}`, ways];
}

function showTrouble() {
  const trouble = troubleNow();
  $("trouble").hidden = !trouble;
  $("panes").classList.toggle("is-lost", frame?.trouble?.kind === "failed");
  if (!trouble) return;
  fill($("trouble-title"), trouble[0]);
  fill($("trouble-text"), trouble[1]);
  fill($("trouble-ways"), trouble[2], (ways) => ways.map((way) => element("button", { onclick: WAYS[way] }, way)));
}

function notify(texts, lasts = false) {
  notices = texts;
  clearTimeout(noticeTimer);
  if (texts.length && !lasts) noticeTimer = setTimeout(() => notify([]), NOTICE_MILLISECONDS);
  repaint();
}

const reporting = (work) => (...values) => work(...values).catch((error) => notify([error.message]));

function connect() {
  const onFrame = (received) => {
    [frame, isFrameNew] = [received, true];
    repaint();
  };
  const onClose = (reason) => {
    lostBecause = reason || "Is nstagger live still running?";
    repaint();
  };
  lostBecause = null;
  link = new Link(onFrame, () => wish(), onClose);
}

/** The port may now serve another problem, for which this page's controls are wrong. */
async function reconnect() {
  if (await fetchSetup().catch(() => setupText) !== setupText) location.reload();
  else if (lostBecause !== null) connect();
}

// ---- The controls.

function replaceDrawing(text) {
  drawing.remember();
  drawing.set(text ? unpacked(text, points) : new Uint8Array(points));
  editor.use(editor.tool);
  notify([]);
}

const openFile = reporting(async (file) => {
  if (file.size > setup.mostUploadBytes) throw new Error(`${file.name} is over ${setup.mostUploadBytes >> 20} MB, which is the limit.`);
  notify([`Reading ${file.name}…`], true);
  const answer = await (await post(`drawing?${new URLSearchParams({ name: file.name })}`, file)).json();
  replaceDrawing(answer.drawing);
  notify(answer.notes);
});

const chooseTool = choice($("tool"), ["draw", "erase", "move"].map((tool) => [tool, capital(tool)]), (tool) => {
  editor.use(tool);
  $("brush-row").hidden = $("panes").classList.toggle("is-moving", tool === "move");
  $("turn-row").hidden = tool !== "move";
});

const engineChoices = setup.engines.map((engine) => [engine, capital(engine)]);
if (setup.engines.length > 1) engineChoices.push([setup.engines.join(), "Both"]);
// In a channel the classical solver is the quicker, so the page opens with it.
if (tunnel) engineChoices.sort(([a], [b]) => (b === "classical") - (a === "classical"));
const chooseEngines = choice($("engines"), engineChoices, (names) => wish({ engines: names.split(",") }));
wishes.engines = [engineChoices[0][0]];

choice($("field"), setup.fields.map((name) => [name, tunnel ? capital(name) : name]), (field) => wish({ field }));

const CLICKS = {
  "pause": () => wish({ paused: !wishes.paused }),
  "step": () => wish({ paused: true, steps: wishes.steps + 1 }),
  "fast": () => wish({ fast: !wishes.fast }),
  "reset": () => wish({ resets: wishes.resets + 1 }),
  "reseed": () => wish({ seed: wishes.seed + 1 }),
  "smoke": () => wish(),
  "show-lanes": () => { $("lanes").hidden = !$("show-lanes").checked; wish(); },
  "undo": () => drawing.undo(),
  "clear": () => replaceDrawing(null),
  "turn-left": () => editor.turn(1),
  "turn-right": () => editor.turn(-1),
  "open": () => $("file").click(),
  "save-scene": reporting(async () => save(setup.sceneFile, await (await post("scene", wishesAsText())).blob())),
  "save-table": () => frame?.runs.length && save(tunnel ? "forces.csv" : "series.csv", tableOf(frame)),
  "save-picture": reporting(async () => {
    const reynolds = tunnel ? ` at Re ${sliders[0].box.value}` : "";
    for (const pane of shownPanes()) pane.paint(solids?.outline, null);
    repaint();
    save("picture.png", await pictureOf(shownPanes(), `${frame.field}${reynolds}, step ${frame.step}`));
  }),
  "copy": reporting(async () => {
    getSelection().selectAllChildren($("command"));
    await navigator.clipboard.writeText($("command").textContent);
  }),
};
for (const [id, action] of Object.entries(CLICKS)) $(id).addEventListener("click", action);

const KEYS = { " ": CLICKS.pause, ".": CLICKS.step, "f": CLICKS.fast, "r": CLICKS.reset };
addEventListener("keydown", (event) => {
  const { target, ctrlKey, metaKey, altKey } = event;
  const isTyped = altKey && "[]".includes(event.key);  // many layouts have these on Alt or AltGr
  const key = `${(ctrlKey || metaKey) && !isTyped ? "ctrl+" : ""}${event.key.toLowerCase()}`;
  const isTaken = target.matches(key === " " ? "button, input[type=checkbox], select" : "input[type=number], select");
  if ((altKey && !isTyped) || isTaken || !KEYS[key]) return;
  event.preventDefault();
  if (!(event.repeat && [" ", "f"].includes(key))) KEYS[key]();
});

// What a pointer has used lets go of the keys, or Space would press Reset again and E choose Empty.
let isPointing = false;
for (const type of ["pointerdown", "keydown"]) addEventListener(type, () => { isPointing = type === "pointerdown"; });
for (const [type, controls] of [["click", "button, [type=checkbox]"], ["change", "select"]]) {
  addEventListener(type, ({ target }) => isPointing && target.matches(controls) && target.blur());
}

if (tunnel) {
  Object.assign(KEYS, {
    "d": () => chooseTool("draw"),
    "e": () => chooseTool("erase"),
    "m": () => chooseTool("move"),
    "[": CLICKS["turn-left"],
    "]": CLICKS["turn-right"],
    "ctrl+z": CLICKS.undo,
  });
  for (const pane of Object.values(panes)) editor.watch(pane.canvas);
  $("brush").oninput = () => { editor.radius = $("brush").valueAsNumber; };
  $("brush").oninput();
  $("scenes").append(...Object.keys(tunnel.scenes).map((name) => new Option(name)));
  $("scenes").onchange = () => replaceDrawing(tunnel.scenes[$("scenes").value]);
  $("scenes").onblur = () => { $("scenes").value = ""; };
  $("file").onchange = () => {
    openFile($("file").files[0]);
    $("file").value = "";
  };
  for (const type of ["dragover", "dragleave", "drop"]) {
    addEventListener(type, (event) => {
      event.preventDefault();
      document.body.classList.toggle("is-dropping", type === "dragover");
      if (type === "drop" && event.dataTransfer.files.length) openFile(event.dataTransfer.files[0]);
    });
  }
  drawing.mask = unpacked(Object.values(tunnel.scenes)[0], points);
}

document.body.classList.toggle("is-tunnel", Boolean(tunnel));
$("panes").style.setProperty("--aspect", setup.aspect);
$("subject").textContent = `${setup.name === "SOLVER" ? setup.problem : setup.name}, ${setup.grid.replace("x", " × ")}`;
$("save-table").textContent = tunnel ? "Save the forces" : "Save the series";
$("sliders").append(...sliders.map((slider) => slider.element));
$("engines").hidden = setup.engines.length === 1;
$("lanes-row").hidden = !lanes;
$("chart").parentElement.hidden = setup.leaps;
addEventListener("resize", repaint);
connect();
wish();
