// Everything from the server goes into the page as text, never as markup.
const PAGE_SIZE = 50;
const REFRESH_MS = 1000;
const SAMPLES = {
  "a member": { targetingKey: "u1", plan: "plus", country: "DE", appVersion: "5.3.0" },
  "staff": { targetingKey: "u2", email: "buyer@shop.example", country: "US" },
  "a slip": { targetingKey: "u3", Plan: "plus", country: "de" },
};

const $ = (selector) => document.querySelector(selector);
const state = { key: null, environment: null, view: "playground", limit: PAGE_SIZE, overview: {}, rows: [], loaded: null };
const opened = new Set();

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

// Leaves what has not changed alone, so that focus and selection survive a refresh.
function fill(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) return parent.append(child);
    if (old.isEqualNode(child)) return;
    const hadFocus = old.contains(document.activeElement);
    old.replaceWith(child);
    if (hadFocus) (child.querySelector("summary") ?? child).focus();
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

async function ask(path, body) {
  const options = { method: body ? "POST" : "GET", body: body && JSON.stringify(body) };
  const response = await fetch(`BASE_PATH/admin/${path}`, { ...options, headers: { Authorization: `Bearer ${state.key}` } });
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.message), { status: response.status });
  return answer;
}

function environmentCard([name, it]) {
  const age = it.age_seconds < 120 ? `${Math.round(it.age_seconds)} s` : `${Math.round(it.age_seconds / 60)} min`;
  const freshness = it.age_seconds === null ? "no flags yet" : `from ${it.source}, ${it.mode}, ${age} old`;
  const card = element("button", "",
    element("b", "", name), element("span", "quiet", `${it.vendor}: ${it.flags} flags, ${it.streams} streams`),
    element("span", it.last_error?.ongoing || it.age_seconds === null ? "bad" : "good", freshness));
  if (it.last_error) card.append(element("span", it.last_error.ongoing ? "bad" : "quiet", `Last error: ${it.last_error.message}`));
  card.ariaPressed = name === state.environment;
  card.onclick = () => change({ environment: name });
  return card;
}

function disclosure(name, summary, lines) {
  const id = `${state.view}/${name}`;
  const row = element("details", "", element("summary", "", element("b", "", name), ...summary), element("ul", "", ...lines));
  row.open = opened.has(id);
  row.ontoggle = () => (row.open ? opened.add(id) : opened.delete(id));
  return row;
}

function decisionRow({ flag, value, reason, steps, hints }) {
  const mark = (holds) => (holds === null ? "" : element("b", holds ? "good" : "bad", holds ? "✓ " : "✗ "));
  const summary = [element("code", value === true ? "good" : "", value === null ? "no value" : JSON.stringify(value))];
  summary.push(element("span", "quiet", reason.toLowerCase().replace("_", " ") + (hints.length ? ", with a likely slip" : "")));
  return disclosure(flag, summary, [
    ...steps.map(({ depth, holds, text }) => element("li", `depth-${depth}`, mark(holds), text)),
    ...hints.map((hint) => element("li", "hint", hint)),
  ]);
}

function flagRow({ name, rules }) {
  const { usage } = state.overview[state.environment];
  const used = Object.hasOwn(usage, name) ? `reported ${usage[name].true} on, ${usage[name].false} off` : "no usage reported";
  return disclosure(name, [element("span", "quiet", used)], rules.map((rule) => element("li", "", rule)));
}

function changeRow({ at, ...kinds }) {
  const lines = Object.entries(kinds).map(([kind, { count, names }]) =>
    element("li", "", `${kind}: ${names.join(", ")}${count > names.length ? ` and ${count - names.length} more` : ""}`));
  return element("div", "card", element("b", "", new Date(at * 1000).toLocaleString()), element("ul", "", ...lines));
}

function draw() {
  const { view, overview, environment } = state;
  fill($("#environments"), Object.entries(overview).map(environmentCard));
  for (const tab of document.querySelectorAll("[data-view]")) tab.ariaPressed = tab.dataset.view === view;
  $("#playground").hidden = view !== "playground";
  $("#search").hidden = view === "changes";
  const wanted = $("#search").value.trim().toLowerCase();
  const matching = view === "changes"
    ? overview[environment]?.changes ?? []
    : state.rows.filter((row) => (row.flag ?? row.name).toLowerCase().includes(wanted));
  $("#count").textContent = view === "changes" ? `Recent changes: ${matching.length}` : `${matching.length} of ${state.rows.length} flags`;
  $("#more").hidden = matching.length <= state.limit;
  fill($("#rows"), matching.slice(0, state.limit).map({ playground: decisionRow, flags: flagRow, changes: changeRow }[view]));
}

async function fetchRows(text) {
  const { environment, view } = state;
  if (view === "flags") return (await ask(`flags?environment=${encodeURIComponent(environment)}`)).flags;
  if (view === "changes") return [];
  const given = /^(https?:|\/)/.test(text) ? { url: text } : { context: JSON.parse(text || "{}") };
  return (await ask("explain", { environment, ...given })).decisions;
}

async function loadRows() {
  const text = $("#context").value.trim();
  const wanted = JSON.stringify([state.environment, state.overview[state.environment]?.version, state.view, text]);
  if (wanted === state.loaded) return;
  state.loaded = wanted;
  const [rows, problem] = await fetchRows(text).then((rows) => [rows, ""], (error) => [[], error.message]);
  if (wanted !== state.loaded) return;
  state.rows = rows;
  $("#context-problem").textContent = problem;
  draw();
}

async function refresh() {
  const { key } = state;
  if (!key) return;
  try {
    const { environments } = await ask("overview");
    if (key !== state.key) return;
    state.overview = environments;
  } catch (error) {
    if (error.status === 401) setKey(null);
    state.loaded = null;
    $("#problem").textContent = error.status === 401 ? "That is not the admin key." : `Flag Edge does not answer: ${error.message}`;
    return;
  }
  if (!Object.hasOwn(state.overview, state.environment)) state.environment = Object.keys(state.overview)[0];
  $("#problem").textContent = "";
  $("#sign-in").hidden = true;
  $("main").hidden = $("#sign-out").hidden = false;
  draw();
  await loadRows();
}

function change(update) {
  Object.assign(state, update, { rows: [], loaded: null, limit: PAGE_SIZE });
  draw();
  loadRows();
}

function setKey(key) {
  Object.assign(state, { key, overview: {}, rows: [], loaded: null });
  key ? sessionStorage.setItem("key", key) : sessionStorage.removeItem("key");
  $("#sign-in").hidden = false;
  $("main").hidden = $("#sign-out").hidden = true;
  $("#key").value = "";
  draw();
  refresh();
}

let typing;
$("#sign-in").onsubmit = (event) => (event.preventDefault(), setKey($("#key").value.trim()));
$("#sign-out").onclick = () => setKey(null);
$("#context").oninput = () => (clearTimeout(typing), (typing = setTimeout(loadRows, 250)));
$("#search").oninput = () => ((state.limit = PAGE_SIZE), draw());
$("#more").onclick = () => ((state.limit += 4 * PAGE_SIZE), draw());
for (const tab of document.querySelectorAll("[data-view]")) tab.onclick = () => change({ view: tab.dataset.view });
for (const [label, context] of Object.entries(SAMPLES)) {
  const onclick = () => (($("#context").value = JSON.stringify(context)), loadRows());
  $("#samples").append(Object.assign(element("button", "", label), { onclick }));
}
$("#context").value = JSON.stringify(SAMPLES["a member"]);

// A link may carry the key after its #, which is never sent to a server.
const linked = new URLSearchParams(location.hash.slice(1)).get("key");
history.replaceState(null, "", location.pathname);
setKey(linked ?? sessionStorage.getItem("key"));
(async () => {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
    if (!document.hidden) await refresh();
  }
})();
