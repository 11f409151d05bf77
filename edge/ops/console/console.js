// The console: a read-only view of what the admin routes give.
//
// All that it shows is kept in `state`, and `draw` builds the page from that. Each view says how to
// load its data and, if it is a list, how to filter and draw the rows.

import { callAdmin, setAdminKey } from "./modules/admin.js";
import { changesView } from "./modules/changes.js";
import { comparisonView } from "./modules/comparison.js";
import { $, element, updateChildren } from "./modules/dom.js";
import { environmentCard } from "./modules/environments.js";
import { flagsView } from "./modules/flags.js";
import { trafficView } from "./modules/traffic.js";
import { userView } from "./modules/user.js";

const PAGE_SIZE = 50;
const SHOW_MORE_SIZE = 4 * PAGE_SIZE;
const REFRESH_MS = 1000;
const TYPING_PAUSE_MS = 250;
// A date in a rule changes results while the flags stay the same.
const RELOAD_MS = 30_000;
const VIEWS = {
  user: userView,
  changes: changesView,
  flags: flagsView,
  traffic: trafficView,
  comparison: comparisonView,
};
const DEMO_CONTEXTS = {
  "a member": { targetingKey: "u1", plan: "plus", country: "DE", appVersion: "5.3.0" },
  "staff": { targetingKey: "u2", email: "buyer@shop.example", country: "US" },
  "a typing mistake": { targetingKey: "u3", Plan: "plus", country: "de" },
};

const state = {
  key: null,
  environment: null,
  view: "user",
  rowLimit: PAGE_SIZE,
  overview: {}, // What /admin/overview says of each environment, by name.
  data: null, // What the current view has loaded.
  request: null, // What that was loaded for; see `loadView`.
  loads: 0, // How often that has been set. The same request can come again after data was cleared.
  problem: "",
};

// Drawing the page

function draw() {
  const cards = Object.entries(state.overview).map(([name, status]) => {
    const card = environmentCard(name, status);
    card.ariaPressed = name === state.environment;
    card.onclick = () => switchTo({ environment: name });
    return card;
  });
  updateChildren($("#environments"), cards);

  for (const tab of document.querySelectorAll("[data-view]")) {
    tab.ariaPressed = tab.dataset.view === state.view;
  }
  for (const name of ["user", "traffic"]) {
    $(`#${name}`).hidden = state.view !== name;
    VIEWS[name].draw(state.view === name ? state.data : null);
  }
  $("#samples").hidden = !state.overview[state.environment]?.is_demo;
  $("#context-problem").textContent = state.problem;

  drawList(VIEWS[state.view], state.data);
}

function drawList(view, data) {
  $("#list").hidden = !view.rows;
  let rows = [];
  $("#count").textContent = state.view === "user" ? "" : state.problem;

  if (view.rows && data) {
    const search = $("#search").value.trim().toLowerCase();
    const passes = view.filters[$("#result").value] ?? (() => true);
    rows = view.rows(data).filter((row) => passes(row, data));
    if (search) rows = rows.filter((row) => view.matches(row, search));
    $("#count").textContent = view.count(rows.length, data);
  }

  $("#more").hidden = rows.length <= state.rowLimit;
  const shownRows = rows.slice(0, state.rowLimit).map((row) => view.row(row, data));
  updateChildren($("#rows"), shownRows);
}

function drawFilters() {
  const names = Object.keys(VIEWS[state.view].filters ?? {});
  const options = ["All", ...names].map((name) => element("option", "", name));
  $("#result").replaceChildren(...options);
  $("#result").hidden = names.length === 0;
}

function showSignedIn(signedIn) {
  $("#sign-in").hidden = signedIn;
  $("#sign-out").hidden = !signedIn;
  $("main").hidden = !signedIn;
}

// Loading data

// Loads the view again if anything that it depends on has changed.
async function loadView() {
  const { environment } = state;
  const view = VIEWS[state.view];
  const versions = Object.values(state.overview).map((status) => [status.version, status.borrow]);
  const period = Math.floor(Date.now() / RELOAD_MS);
  const subject = JSON.stringify([environment, state.view, view.inputs?.(environment)]);
  const request = JSON.stringify([subject, versions, period]);

  // Each step's answer is dropped if something changed during the wait.
  async function addFrom(load, { keep }) {
    const { loads } = state;
    let [added, problem] = [null, ""];
    try {
      added = await load(environment);
    } catch (error) {
      problem = error.message;
    }
    if (request !== state.request || loads !== state.loads) return false;

    state.data = added && { ...(keep ? state.data : {}), ...added };
    state.problem = problem;
    draw();
    return added !== null;
  }

  if (request !== state.request) {
    const isSameSubject = state.request !== null && JSON.parse(state.request)[0] === subject;
    state.request = request;
    state.loads += 1;
    if (!(await addFrom(view.load, { keep: isSameSubject }))) return;
    if (view.loadAfter) addFrom(view.loadAfter, { keep: true });
  }
  if (view.loadOften && state.data) await addFrom(view.loadOften, { keep: true });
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
      $("#problem").textContent = `Flag Edge does not answer, so this is out of date: ${error.message}`;
    }
    state.request = null;
    return;
  }

  if (!Object.hasOwn(state.overview, state.environment)) {
    state.environment = Object.keys(state.overview)[0];
    if (state.overview[state.environment].is_demo) {
      $("#context").value ||= JSON.stringify(DEMO_CONTEXTS["a member"]);
    }
  }
  $("#problem").textContent = "";
  showSignedIn(true);
  draw();
  await loadView();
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
  Object.assign(state, selection, { data: null, request: null, problem: "", rowLimit: PAGE_SIZE });
  if (selection.view) {
    // Or a search for a flag would hide the change to its segment.
    $("#search").value = "";
    drawFilters();
  }
  draw();
  loadView();
}

// Signs in with a key, or signs out with null.
function setKey(key) {
  Object.assign(state, { key, overview: {}, data: null, request: null, problem: "" });
  setAdminKey(key);

  if (key) {
    sessionStorage.setItem("key", key);
  } else {
    sessionStorage.removeItem("key");
    for (const field of document.querySelectorAll("#user :is(input, textarea)")) field.value = "";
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
$("#user").oninput = () => {
  clearTimeout(typingTimer);
  typingTimer = setTimeout(loadView, TYPING_PAUSE_MS);
};

$(".filters").oninput = () => {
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

for (const [label, context] of Object.entries(DEMO_CONTEXTS)) {
  const button = element("button", "", label);
  button.onclick = () => {
    $("#context").value = JSON.stringify(context);
    loadView();
  };
  $("#samples").append(button);
}

// Starting

// A link may carry the key after its #, which is never sent to a server. It is then taken out of
// the address bar.
const keyInLink = new URLSearchParams(location.hash.slice(1)).get("key");
history.replaceState(null, "", location.pathname);

drawFilters();
setKey(keyInLink ?? sessionStorage.getItem("key"));
refreshForever();
