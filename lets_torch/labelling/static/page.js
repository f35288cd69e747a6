// The server holds all state. Whatever comes from a study is set as text, never as HTML.
"use strict";

const ZOOMS = [1, 2, 4, 8];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const PAN_PIXELS = 80;
// A key widens the window by this factor, or moves the level by this share of the width.
const WIDTH_STEP = 1.25;
const LEVEL_STEP = 0.1;
const PAGE_SLICES = 10;
const NO_SERVER =
  "The server does not answer, so your last step may not have been stored. All earlier ones are. " +
  "Run lets-torch label again, and open the address that it prints.";

const byId = (id) => document.getElementById(id);
const viewer = byId("viewer");
const field = byId("text");

let state = null;
let shownPosition = null;
let isRowVisible = false;
let isBusy = false;
let zoom = 1;
let isActualSize = false;
// The place in the subject's stack that is wanted on the screen.
let slice = 0;
// The level and width that the person has set, which last from row to row, and those of the image on the screen.
let chosenWindow = null;
let shownWindow = null;
// The query that brought the image on the screen.
let shownQuery = null;
let isRefreshing = false;

class Refusal extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

async function request(path, body) {
  const change = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(path, body ? change : {}).catch(() => {
    throw new Error(NO_SERVER);
  });
  if (!response.ok) throw new Refusal(await response.text(), response.status);
  return response;
}

// One step at a time: a key that is pressed before the next row is on the screen must not label it.
async function step(path, body, waiting = "") {
  if (isBusy) return;
  isBusy = true;
  document.body.setAttribute("aria-busy", "true");
  byId("message").textContent = waiting;
  byId("message").textContent = await attempt(path, body);
  document.body.setAttribute("aria-busy", "false");
  isBusy = false;
  refresh();
}

// Returns what went wrong, if anything did.
async function attempt(path, body) {
  try {
    const response = await request(path, body);
    await show(await response.json());
    return "";
  } catch (error) {
    // The reason for a refusal may be that the study has moved on.
    if (body && error instanceof Refusal) await attempt("state");
    return error.message;
  }
}

async function show(next) {
  const isNewRow = next.position !== shownPosition;
  const mustLoad = next.position !== null && (isNewRow || !isRowVisible);
  const place = isNewRow ? (next.stack?.first ?? 0) : slice;
  const row = mustLoad ? await loadRow(next, place) : null;
  slice = place;
  state = next;
  shownPosition = next.position;
  for (const part of document.querySelectorAll("[data-stage]")) part.hidden = part.dataset.stage !== state.stage;
  if (row) {
    showRow(row, imageQuery(place));
    viewer.scrollTo(0, 0);
    zoom = 1;
  }
  const captions = (state.captions ?? []).map(([name, text]) => paragraph(`${name}: ${text}`));
  byId("captions").replaceChildren(...captions);
  showHeader();
  showControls();
  if (isNewRow) resetField();
  if (state.verdict) showVerdict();
  setZoom(zoom);
}

// Returns the element that shows a row, or the image at a `place` in its subject's stack.
async function loadRow({ position, images }, place) {
  let response;
  try {
    response = await request(`rows/${position}?${imageQuery(place)}`);
  } catch (error) {
    if (error.status !== 422) throw error;
    return element("p", `This image cannot be shown. ${error.message} Skip it, or mend the file and reload.`);
  }
  if (!images) {
    const { cells, texts } = await response.json();
    if (texts) return element("article", ...texts.flatMap(([name, text]) => [element("h2", name), paragraph(text)]));
    return element("table", ...cells.map(([name, value]) => element("tr", element("th", name), element("td", value))));
  }
  const image = new Image();
  image.alt = "The image to label";
  image.src = URL.createObjectURL(await response.blob());
  await image.decode();
  URL.revokeObjectURL(image.src);
  const header = (name) => Number(response.headers.get(`Window-${name}`));
  if (header("Width")) image.window = { level: header("Level"), width: header("Width") };
  return image;
}

function imageQuery(place) {
  const query = new URLSearchParams({ slice: place, ...chosenWindow });
  if (isActualSize) query.set("whole", "");
  return String(query);
}

function showRow(row, query) {
  shownQuery = query;
  isRowVisible = row.tagName !== "P";
  shownWindow = row.window ?? null;
  viewer.replaceChildren(row);
}

// Brings the screen up to the wanted slice and window. Of many quick steps, only the latest is loaded.
async function refresh() {
  if (isRefreshing || !state?.images) return;
  isRefreshing = true;
  viewer.setAttribute("aria-busy", "true");
  try {
    while (!isBusy && state.stage === "label" && shownQuery !== imageQuery(slice)) {
      const query = imageQuery(slice);
      const position = state.position;
      const row = await loadRow(state, slice);
      // An image that arrives after the answer belongs to the previous subject.
      if (isBusy || position !== state.position) continue;
      const { scrollLeft, scrollTop } = viewer;
      showRow(row, query);
      showControls();
      setZoom(zoom);
      viewer.scrollTo(scrollLeft, scrollTop);
    }
  } catch (error) {
    byId("message").textContent = error.message;
  }
  viewer.setAttribute("aria-busy", "false");
  isRefreshing = false;
}

function goToSlice(place) {
  if (isBusy) return;
  slice = Math.max(0, Math.min(place, state.stack.count - 1));
  refresh();
}

function setWindow(next) {
  if (isBusy) return;
  chosenWindow = next;
  refresh();
}

function hasStack() {
  return state.stage === "label" && state.stack?.count > 1;
}

function hasWindow() {
  return state.stage === "label" && shownWindow !== null;
}

function showView() {
  byId("stack").hidden = !hasStack();
  byId("window").hidden = !hasWindow();
  byId("view").hidden = !hasStack() && !hasWindow();
  if (hasStack()) {
    byId("slice").max = state.stack.count - 1;
    byId("slice").value = slice;
    byId("slice-count").textContent = `${slice + 1} of ${state.stack.count}`;
  }
  if (hasWindow()) {
    for (const name of ["level", "width"]) {
      if (document.activeElement !== byId(name)) byId(name).value = Number(shownWindow[name].toPrecision(5));
    }
    byId("default-window").disabled = chosenWindow === null;
  }
}

function paragraph(text) {
  return Object.assign(element("p", text), { dir: "auto" });
}

function showHeader() {
  const counts = [`${state.labelled} of at most ${state.budget} labels`];
  if (state.stage === "label") counts.unshift(`${state.left} left in batch ${state.batch}`);
  document.title = `${state.name}: labelling`;
  byId("name").textContent = "id" in state ? `${state.name}: ${state.id}` : state.name;
  byId("count").textContent = counts.join(" \u00b7 ");
  byId("notes").textContent = state.notes.join(" ");
  byId("notes").hidden = !state.notes.length || state.stage === "verdict";
}

function showControls() {
  byId("classes").replaceChildren(...state.classes.map(classButton));
  byId("entry").hidden = !(state.numeric || state.takes_text);
  byId("prompt").textContent = state.numeric ? "Value" : state.classes.length ? "Other class" : "Class";
  byId("record").disabled = !isRowVisible;
  byId("zoom").hidden = !(state.stage === "label" && state.images && isRowVisible);
  byId("actual-size").hidden = byId("zoom").hidden;
  byId("actual-size").setAttribute("aria-pressed", isActualSize);
  byId("undo").hidden = state.last === null;
  byId("last").textContent = state.last;
  showView();
}

function classButton({ name, value, key }) {
  const button = key ? element("button", element("kbd", key), " ", name) : element("button", name);
  if (key) button.dataset.key = key;
  button.disabled = !isRowVisible;
  button.onclick = () => step("choose", { position: state.position, value });
  return button;
}

function resetField() {
  field.value = "";
  resetFocus();
}

function resetFocus() {
  const mustType = state.stage === "label" && isRowVisible && !state.classes.length;
  if (mustType) field.focus();
  else document.activeElement.blur();
}

function showVerdict() {
  byId("headline").textContent = state.verdict.headline;
  byId("findings").replaceChildren(...state.verdict.paragraphs.map((text) => element("p", text)));
}

// At a factor of 1 the image just fits, or has its actual size.
// `x` and `y`, from 0 to 1, name the point to bring to the middle.
function setZoom(factor, x = null, y = null) {
  const image = viewer.querySelector("img");
  if (!image || viewer.hidden) return;
  x ??= (viewer.scrollLeft + viewer.clientWidth / 2) / viewer.scrollWidth;
  y ??= (viewer.scrollTop + viewer.clientHeight / 2) / viewer.scrollHeight;
  zoom = factor;
  const room = viewer.getBoundingClientRect();
  const fit = Math.min(room.width / image.naturalWidth, room.height / image.naturalHeight);
  const scale = factor * (isActualSize ? 1 : fit);
  image.width = Math.floor(scale * image.naturalWidth);
  image.height = Math.floor(scale * image.naturalHeight);
  image.classList.toggle("coarse", scale >= 2);
  viewer.scrollTo(x * image.width - viewer.clientWidth / 2, y * image.height - viewer.clientHeight / 2);
  byId("factor").textContent = `${factor}\u00d7`;
}

function zoomFurther(x, y) {
  setZoom(ZOOMS[(ZOOMS.indexOf(zoom) + 1) % ZOOMS.length], x, y);
}

// It lasts from row to row. A very large image comes reduced unless it is on, so the row is loaded again.
function toggleActualSize() {
  if (isBusy) return;
  isActualSize = !isActualSize;
  isRowVisible = false;
  step("state");
}

// A key does what a click on its control would, and so nothing if that is hidden or disabled.
function controlFor(key) {
  const selectors = { s: "#skip", u: "#undo", z: "#zoom", a: "#actual-size", n: "#text", c: ".confirm", r: "#report" };
  const selector = /^\d$/.test(key) ? `[data-key="${key}"]` : selectors[key];
  if (!selector) return null;
  return [...document.querySelectorAll(selector)].find((control) => !control.closest("[hidden]"));
}

// Returns the place in the stack to which a key leads, if any. The arrows move an enlarged image instead.
function sliceFor(key) {
  if (!hasStack()) return undefined;
  const places = { PageUp: slice - PAGE_SLICES, PageDown: slice + PAGE_SLICES, ",": slice - 1, ".": slice + 1 };
  if (!isEnlarged()) Object.assign(places, { ArrowUp: slice - 1, ArrowDown: slice + 1 });
  return { ...places, Home: 0, End: state.stack.count - 1 }[key];
}

function isEnlarged() {
  return viewer.scrollHeight > viewer.clientHeight;
}

// Returns the window to which a key leads, if any, and null for the default. Shift turns a step around.
function windowFor(key, isShifted) {
  if (!hasWindow()) return undefined;
  const { level, width } = chosenWindow ?? shownWindow;
  const sign = isShifted ? -1 : 1;
  if (key === "l") return { level: level + sign * LEVEL_STEP * width, width };
  if (key === "w") return { level, width: width * WIDTH_STEP ** sign };
  return key === "d" ? null : undefined;
}

// Returns whether the key has changed the slice or the window.
function changesView(event, isTyping) {
  const key = event.key.toLowerCase();
  const isScroll = /^(arrow|page)(up|down)$/.test(key);
  const isCommand = state.numeric && !field.value && ["l", "w", "d"].includes(key);
  if (isTyping && !isScroll && !isCommand) return false;
  const place = sliceFor(event.key);
  const next = windowFor(key, event.shiftKey);
  if (place !== undefined) goToSlice(place);
  else if (next !== undefined) setWindow(next);
  return place !== undefined || next !== undefined;
}

function onKey(event) {
  if (!state || event.ctrlKey || event.metaKey || event.altKey) return;
  const key = event.key.toLowerCase();
  const isTyping = event.target === field;
  // Digits that are typed into the window must not label the row.
  if (event.target.closest("#window input")) {
    if (key === "enter" || key === "escape") event.target.blur();
    return;
  }
  if (key === "escape") return field.blur();
  if (changesView(event, isTyping)) return event.preventDefault();
  // No number begins with one of these letters, so they still work in an empty field.
  const isCommand = state.numeric && !field.value && ["s", "u", "z", "a"].includes(key);
  const isScroll = ["arrowup", "arrowdown"].includes(key);
  if (isTyping && !isCommand && !isScroll) return;
  if (event.key in ARROWS && state.stage === "label") {
    event.preventDefault();
    return viewer.scrollBy(...ARROWS[event.key].map((sign) => sign * PAN_PIXELS));
  }
  const control = controlFor(key);
  if (!control && !isCommand) return;
  event.preventDefault();
  // A key that is held down would answer rows unseen.
  if (!control || event.repeat) return;
  if (control === field) field.focus();
  else control.click();
}

byId("skip").onclick = () => step("skip", { position: state.position });
byId("undo").onclick = () => step("undo", { revision: state.revision });
byId("zoom").onclick = () => zoomFurther();
byId("actual-size").onclick = toggleActualSize;
byId("slice").oninput = ({ target }) => goToSlice(target.valueAsNumber);
byId("slice").onchange = resetFocus;
byId("default-window").onclick = () => setWindow(null);
byId("window").onchange = () => {
  const typed = { level: byId("level").valueAsNumber, width: byId("width").valueAsNumber };
  if (Number.isFinite(typed.level) && typed.width > 0) setWindow(typed);
};
viewer.onwheel = (event) => {
  if (!state || !hasStack() || isEnlarged() || event.ctrlKey) return;
  event.preventDefault();
  goToSlice(slice + Math.sign(event.deltaY));
};
for (const button of document.querySelectorAll(".confirm")) {
  button.onclick = () => step("confirm", { revision: state.revision }, "Working. This can take a little while.");
}
byId("entry").onsubmit = (event) => {
  event.preventDefault();
  step("enter", { position: state.position, text: field.value });
};
viewer.onclick = ({ target, offsetX, offsetY }) => {
  if (target.tagName === "IMG") zoomFurther(offsetX / target.width, offsetY / target.height);
};
// A click must not move the focus: typing would go astray, and Enter would press the button again.
document.addEventListener("mousedown", (event) => {
  if (event.target.closest("button, img")) event.preventDefault();
});
document.addEventListener("keydown", onKey);
// Another tab or a command may have gone on meanwhile.
window.addEventListener("focus", () => step("state"));
new ResizeObserver(() => setZoom(zoom)).observe(document.querySelector("main"));
step("state");
