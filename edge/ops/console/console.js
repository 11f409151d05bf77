// The console: a read-only view of what the admin routes give.
//
// All that it shows is kept in `state`, and `draw` builds the page from that. Everything from the
// server goes into the page as text, never as markup.

const PAGE_SIZE = 50;
const SHOW_MORE_SIZE = 4 * PAGE_SIZE;
const REFRESH_MS = 1000;
const TYPING_PAUSE_MS = 250;
const SHOW_MINUTES_FROM_SECONDS = 120;
const SAMPLE_CONTEXTS = {
  "a member": { targetingKey: "u1", plan: "plus", country: "DE", appVersion: "5.3.0" },
  "staff": { targetingKey: "u2", email: "buyer@shop.example", country: "US" },
  "a slip": { targetingKey: "u3", Plan: "plus", country: "de" },
};

const state = {
  key: null,
  environment: null,
  view: "playground", // Or "flags", or "changes".
  rowLimit: PAGE_SIZE,
  overview: {}, // What /admin/overview says of each environment, by name.
  rows: [], // The decisions or the flags of the current view.
  rowsRequest: null, // What the rows were last requested for; see `loadRows`.
};
const openRowIds = new Set();

// Building elements

const $ = (selector) => document.querySelector(selector);

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

// Replaces only the children that differ, so that focus and selection survive a refresh.
function updateChildren(parent, children) {
  for (const [index, child] of children.entries()) {
    const old = parent.children[index];
    if (!old) {
      parent.append(child);
    } else if (!old.isEqualNode(child)) {
      const hadFocus = old.contains(document.activeElement);
      old.replaceWith(child);
      if (hadFocus) {
        const focusable = child.querySelector("summary") ?? child;
        focusable.focus();
      }
    }
  }

  while (parent.children.length > children.length) {
    parent.lastElementChild.remove();
  }
}

function describeFreshness({ age_seconds: seconds, source, mode }) {
  if (seconds === null) return "no flags yet";

  let age = `${Math.round(seconds / 60)} min`;
  if (seconds < SHOW_MINUTES_FROM_SECONDS) age = `${Math.round(seconds)} s`;
  return `from ${source}, ${mode}, ${age} old`;
}

function environmentCard(name, status) {
  const error = status.last_error;
  const inTrouble = error?.ongoing || status.age_seconds === null;

  const card = element(
    "button",
    "",
    element("b", "", name),
    element("span", "quiet", `${status.vendor}: ${status.flags} flags, ${status.streams} streams`),
    element("span", inTrouble ? "bad" : "good", describeFreshness(status)),
  );
  if (error) {
    card.append(element("span", error.ongoing ? "bad" : "quiet", `Last error: ${error.message}`));
  }

  card.ariaPressed = name === state.environment;
  card.onclick = () => switchTo({ environment: name });
  return card;
}

// A row that opens to show its lines, and stays open when it is drawn again.
function expandableRow(name, summaryParts, lines) {
  const summary = element("summary", "", element("b", "", name), ...summaryParts);
  const row = element("details", "", summary, element("ul", "", ...lines));

  const id = `${state.view}/${name}`;
  row.open = openRowIds.has(id);
  row.ontoggle = () => {
    if (row.open) {
      openRowIds.add(id);
    } else {
      openRowIds.delete(id);
    }
  };
  return row;
}

function stepMark(holds) {
  if (holds === null) return "";
  if (holds) return element("b", "good", "✓ ");
  return element("b", "bad", "✗ ");
}

function stepLine({ depth, holds, text }) {
  return element("li", `depth-${depth}`, stepMark(holds), text);
}

function decisionRow({ flag, value, reason, steps, hints }) {
  const valueText = value === null ? "no value" : JSON.stringify(value);
  let reasonText = reason.toLowerCase().replace("_", " ");
  if (hints.length > 0) reasonText += ", with a likely slip";

  const summaryParts = [
    element("code", value === true ? "good" : "", valueText),
    element("span", "quiet", reasonText),
  ];
  const stepLines = steps.map(stepLine);
  const hintLines = hints.map((hint) => element("li", "hint", hint));
  return expandableRow(flag, summaryParts, stepLines.concat(hintLines));
}

function flagRow({ name, rules }) {
  const { usage } = state.overview[state.environment];
  let usageText = "no usage reported";
  if (Object.hasOwn(usage, name)) {
    usageText = `reported ${usage[name].true} on, ${usage[name].false} off`;
  }

  const lines = rules.map((rule) => element("li", "", rule));
  return expandableRow(name, [element("span", "quiet", usageText)], lines);
}

function changeRow({ at, ...changesByKind }) {
  const lines = [];
  for (const [kind, { count, names }] of Object.entries(changesByKind)) {
    let text = `${kind}: ${names.join(", ")}`;
    if (count > names.length) text += ` and ${count - names.length} more`;
    lines.push(element("li", "", text));
  }

  const time = new Date(at * 1000).toLocaleString();
  return element("div", "card", element("b", "", time), element("ul", "", ...lines));
}

// Drawing the page

const ROW_BUILDERS = { playground: decisionRow, flags: flagRow, changes: changeRow };

function draw() {
  const cards = Object.entries(state.overview).map(([name, status]) => {
    return environmentCard(name, status);
  });
  updateChildren($("#environments"), cards);

  for (const tab of document.querySelectorAll("[data-view]")) {
    tab.ariaPressed = tab.dataset.view === state.view;
  }
  $("#playground").hidden = state.view !== "playground";
  $("#search").hidden = state.view === "changes";

  drawRows();
}

function drawRows() {
  let rows;
  if (state.view === "changes") {
    rows = state.overview[state.environment]?.changes ?? [];
    $("#count").textContent = `Recent changes: ${rows.length}`;
  } else {
    const search = $("#search").value.trim().toLowerCase();
    rows = state.rows.filter((row) => (row.flag ?? row.name).toLowerCase().includes(search));
    $("#count").textContent = `${rows.length} of ${state.rows.length} flags`;
  }

  $("#more").hidden = rows.length <= state.rowLimit;
  const shownRows = rows.slice(0, state.rowLimit);
  updateChildren($("#rows"), shownRows.map(ROW_BUILDERS[state.view]));
}

function showSignedIn(signedIn) {
  $("#sign-in").hidden = signedIn;
  $("#sign-out").hidden = !signedIn;
  $("main").hidden = !signedIn;
}

// Loading data

// A GET, or a POST if there is a body. A refusal is thrown as an error that has a `status`.
async function callAdmin(path, body) {
  const options = { method: "GET", headers: { Authorization: `Bearer ${state.key}` } };
  if (body) {
    options.method = "POST";
    options.body = JSON.stringify(body);
  }

  // The server fills in the start of this URL when it serves the script.
  const response = await fetch(`BASE_PATH/admin/${path}`, options);
  const answer = await response.json();
  if (!response.ok) {
    const error = new Error(answer.message);
    error.status = response.status;
    throw error;
  }
  return answer;
}

async function fetchRows(contextText) {
  const { environment, view } = state;
  if (view === "changes") return []; // They come with the overview.

  if (view === "flags") {
    const { flags } = await callAdmin(`flags?environment=${encodeURIComponent(environment)}`);
    return flags;
  }

  const body = { environment };
  const isUrl = /^(https?:|\/)/.test(contextText);
  if (isUrl) {
    body.url = contextText;
  } else {
    body.context = JSON.parse(contextText || "{}");
  }
  const { decisions } = await callAdmin("explain", body);
  return decisions;
}

// Fetches the rows again, if anything that they depend on has changed.
async function loadRows() {
  const contextText = $("#context").value.trim();
  const version = state.overview[state.environment]?.version;
  const request = JSON.stringify([state.environment, version, state.view, contextText]);
  if (request === state.rowsRequest) return;
  state.rowsRequest = request;

  let rows = [];
  let problem = "";
  try {
    rows = await fetchRows(contextText);
  } catch (error) {
    problem = error.message;
  }
  // Something changed during the wait, so this answer is out of date.
  if (request !== state.rowsRequest) return;

  state.rows = rows;
  $("#context-problem").textContent = problem;
  draw();
}

async function refresh() {
  const { key } = state;
  if (!key) return;

  try {
    const { environments } = await callAdmin("overview");
    // The user signed out, or gave another key, during the wait.
    if (key !== state.key) return;
    state.overview = environments;
  } catch (error) {
    if (error.status === 401) {
      setKey(null);
      $("#problem").textContent = "That is not the admin key.";
    } else {
      $("#problem").textContent = `Flag Edge does not answer: ${error.message}`;
    }
    state.rowsRequest = null;
    return;
  }

  if (!Object.hasOwn(state.overview, state.environment)) {
    state.environment = Object.keys(state.overview)[0];
  }
  $("#problem").textContent = "";
  showSignedIn(true);
  draw();
  await loadRows();
}

async function refreshForever() {
  while (true) {
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
    if (!document.hidden) await refresh();
  }
}

// What the user does

// `selection` has the new `environment` or the new `view`.
function switchTo(selection) {
  Object.assign(state, selection);
  state.rows = [];
  state.rowsRequest = null;
  state.rowLimit = PAGE_SIZE;

  draw();
  loadRows();
}

// Signs in with a key, or signs out with null.
function setKey(key) {
  state.key = key;
  state.overview = {};
  state.rows = [];
  state.rowsRequest = null;

  if (key) {
    sessionStorage.setItem("key", key);
  } else {
    sessionStorage.removeItem("key");
  }

  // The form stays until `refresh` finds that the key works.
  showSignedIn(false);
  $("#key").value = "";
  draw();
  refresh();
}

$("#sign-in").onsubmit = (event) => {
  event.preventDefault();
  setKey($("#key").value.trim());
};

$("#sign-out").onclick = () => setKey(null);

let typingTimer;
$("#context").oninput = () => {
  clearTimeout(typingTimer);
  typingTimer = setTimeout(loadRows, TYPING_PAUSE_MS);
};

$("#search").oninput = () => {
  state.rowLimit = PAGE_SIZE;
  draw();
};

$("#more").onclick = () => {
  state.rowLimit += SHOW_MORE_SIZE;
  draw();
};

for (const tab of document.querySelectorAll("[data-view]")) {
  tab.onclick = () => switchTo({ view: tab.dataset.view });
}

for (const [label, context] of Object.entries(SAMPLE_CONTEXTS)) {
  const button = element("button", "", label);
  button.onclick = () => {
    $("#context").value = JSON.stringify(context);
    loadRows();
  };
  $("#samples").append(button);
}

// Starting

$("#context").value = JSON.stringify(SAMPLE_CONTEXTS["a member"]);

// A link may carry the key after its #, which is never sent to a server. It is then taken out of
// the address bar.
const keyInLink = new URLSearchParams(location.hash.slice(1)).get("key");
history.replaceState(null, "", location.pathname);

setKey(keyInLink ?? sessionStorage.getItem("key"));
refreshForever();
