// The data, what the reader has chosen, and what follows from the two.

const COLUMNS = JSON.parse(document.getElementById("columns").textContent);
const labelsOf = (...kinds) => Object.fromEntries(
  COLUMNS.filter(({ kind }) => kinds.includes(kind)).map(({ name, label }) => [name, label]));
const OUTCOMES = labelsOf("outcome", "score"), COSTS = labelsOf("cost");
const METRICS = labelsOf("training", "probe", "score", "count", "cost");
const isHigherBetter = outcome => COLUMNS.find(({ name }) => name === outcome).mode === "max";
const OPTIMIZER = "optimizer.name", ABSENT = "–";

const store = { version: "", index: null, results: new Map(), maps: [], revision: 0 };
// Choices are kept by name, so that they outlast an update.
const firstView = () => ({
  problem: null, outcome: "final_loss", metric: "loss", cost: "step", log: null, row: null,
  filters: new Map(), sort: null, descending: false, heatX: null, heatY: null,
  page: null, // the best row's
});
const state = firstView();

// The address holds the choices, so that a reload or a bookmark shows the same view.
function remember() {
  const filters = [...state.filters].map(([name, filter]) => [name, { ...filter, hidden: [...filter.hidden] }])
    .filter(([, { hidden, only, low, high }]) => hidden.length || only || low || high);
  try {
    history.replaceState(null, "", `#${encodeURIComponent(JSON.stringify({ ...state, filters }))}`);
  } catch { /* a page in a frame may have no history */ }
}

function recall() {
  Object.assign(state, firstView());
  try {
    const { filters, ...saved } = JSON.parse(decodeURIComponent(location.hash.slice(1)));
    state.filters = new Map(filters.map(([name, filter]) => [name, { ...filter, hidden: new Set(filter.hidden) }]));
    for (const name of Object.keys(saved)) if (name in state) state[name] = saved[name];
  } catch { /* there is no view in the address */ }
}

function take(changes) {
  store.version = changes.version;
  if (!changes.index) return false;
  store.index = changes.index;
  store.revision += 1;
  for (const [id, results] of Object.entries(changes.results)) {
    store.results.set(id, { ...results, revision: store.revision });
  }
  for (const sweep of store.index.sweeps) {
    for (const key of sweep.keys) key.places = new Map(key.levels.map((text, i) => [text, i]));
    for (const row of sweep.rows) {
      Object.assign(row, store.results.get(row.id));
      row.at = sweep.keys.map(({ key, places }) => places.get(row.settings[key] ?? sweep.shared[key] ?? ABSENT));
    }
  }
  return true;
}

function filterOf(sweep, key) {
  const name = JSON.stringify([sweep.title, key.key]);
  if (!state.filters.has(name)) state.filters.set(name, { hidden: new Set(), only: "", low: "", high: "" });
  return state.filters.get(name);
}

function passes(filter, text, number) {
  if (filter.hidden.has(text) || (filter.only && filter.only !== text)) return false;
  return number === null || !((filter.low !== "" && number < +filter.low) || (filter.high !== "" && number > +filter.high));
}

// Lower is better. A value that diverged or never escaped is the worst, and an unfinished row has none.
function score(row, outcome, part = 0) {
  const values = row.outcomes[outcome];
  if (!values) return NaN;
  return isHigherBetter(outcome) ? -values[part && 3 - part] : values[part] ?? Infinity;
}

function compare(a, b) {
  return Number.isNaN(a) || Number.isNaN(b) ? Number.isNaN(a) - Number.isNaN(b) : (a > b) - (a < b);
}

// The rows of one condition, which compete with each other.
function contestOf(name, allRows, allRanked, outcome) {
  const [rows, ranked] = [allRows, allRanked].map(list => list.filter(row => row.condition === name));
  const best = ranked.length && Number.isFinite(score(ranked[0], outcome)) ? ranked[0] : null;
  const isTied = row => row !== best && score(row, outcome, 1) < Infinity && score(row, outcome, 1) <= score(best, outcome, 2);
  return { name, rows, ranked, best, ties: new Set(best ? ranked.filter(isTied) : []) };
}

const fullLabel = row => `${row.label} ${row.condition}`.trim();

function currentView() {
  const { sweeps } = store.index;
  const sweep = sweeps.find(one => one.title === state.problem) ?? sweeps[0];
  state.problem = sweep.title;
  const allowed = sweep.keys.map(key => {
    const filter = filterOf(sweep, key);
    return key.levels.map((text, i) => passes(filter, text, key.numbers[i]));
  });
  const rows = sweep.rows.filter(row => row.at.every((place, k) => allowed[k][place]));
  const outcomes = Object.keys(OUTCOMES).filter(name => sweep.rows.some(row => row.outcomes[name]));
  const outcome = outcomes.includes(state.outcome) ? state.outcome : "final_loss";
  const ranked = [...rows].sort((a, b) => compare(score(a, outcome), score(b, outcome)));
  const names = rows.length ? [...new Set(rows.map(row => row.condition))].sort((a, b) => a.localeCompare(b, "en", { numeric: true })) : [""];
  const contests = names.map(name => contestOf(name, rows, ranked, outcome));
  const chosen = rows.find(row => row.id === state.row)
    ?? ranked.find(row => row.occupation || row.trials?.length) ?? ranked.find(row => row.curves) ?? ranked[0];
  if (state.row === null && chosen?.curves) state.row = chosen.id;
  const mark = row => (contests.some(one => one.best === row) ? "★" : contests.some(one => one.ties.has(row)) ? "≈" : "");
  // The charts of the settings would mix the conditions, so they keep to the chosen row's.
  const contest = contests.find(one => one.name === chosen?.condition) ?? contests[0];
  return { sweep, rows, outcomes, outcome, contests, contest, chosen, mark };
}

// Base64, after the number of bytes that each value takes.
function unpack(text) {
  const { buffer } = Uint8Array.from(atob(text.slice(1)), letter => letter.charCodeAt(0));
  return Array.from(text[0] === "4" ? new Float32Array(buffer) : new Float64Array(buffer), v => (Math.abs(v) < 1e100 ? v : null));
}

// A column over time, with its band if it has one. With a cost, time is that column's median.
function curveOf(packed, name, unit, cost) {
  if (!packed?.columns[name]) return null;
  const x = cost ? curveOf(packed, cost, 1).y : unpack(packed.steps).map(step => step / unit), values = unpack(packed.columns[name]);
  if (values.length === x.length) return { x, y: values };
  const [low, y, high] = [0, 1, 2].map(i => values.slice(i * x.length, (i + 1) * x.length));
  return { x, y, low, high };
}
