// Draw the page from the data and the reader's choices, and keep a live one up to date.

const POLL_MILLISECONDS = 2000;

function showProgress({ statuses, troubles, troubleCount }) {
  const counts = Object.entries(statuses), total = counts.reduce((sum, [, number]) => sum + number, 0);
  const complete = (statuses.finished ?? 0) + (statuses.diverged ?? 0);
  const others = counts.filter(([status]) => status !== "finished").map(([status, number]) => `${number} ${status}`);
  $("statuses").textContent = total
    ? `${complete.toLocaleString("en")} of ${count(total, "run")} complete${others.length ? ` (${others.join(", ")})` : ""}.` : "No runs yet.";
  Object.assign($("progress"), { max: total || 1, value: complete, hidden: complete === total });

  const box = $("troubles");
  box.hidden = !troubleCount;
  box.firstChild.textContent = `${count(troubleCount, "run")} failed, stopped, diverged or cannot be read`;
  fill(box.lastChild, troubles, () => {
    box.open ||= troubleCount <= 3;
    return troubles.map(({ run, status, note }) => element("li", {}, element("strong", {}, status), ` ${run}: ${note}`));
  });
}

function render() {
  const { sweeps } = store.index;
  showProgress(store.index);
  if (($("sweep").hidden = !sweeps.length)) return;
  const view = currentView();
  setOptions($("problem"), sweeps.map(({ title }) => [title, title]), state.problem);
  setOptions($("outcome"), (view.outcomes.length ? view.outcomes : [view.outcome]).map(name => [name, OUTCOMES[name]]), view.outcome);
  for (const show of [showFilters, showVerdict, showTable, showCurves, showAgainst, showHeat, showPaths, showDetail]) show(view);
}

async function follow() {
  let changes = null;
  try {
    changes = await (await fetch(`changes?since=${store.version}`)).json();
    $("connection").textContent = "Live.";
  } catch {
    $("connection").textContent = "The server does not answer, so this is the last known state.";
  }
  setTimeout(follow, POLL_MILLISECONDS);
  if (changes && take(changes)) render();
}

function start(data, isLive) {
  $("problem").onchange = event => choose({ problem: event.target.value, row: null, page: null, log: null });
  $("outcome").onchange = event => choose({ outcome: event.target.value });
  $("metric").onchange = event => choose({ metric: event.target.value });
  $("cost").onchange = event => choose({ cost: event.target.value });
  $("log").onchange = event => choose({ log: event.target.checked });
  $("heat-x").onchange = event => choose({ heatX: event.target.value });
  $("heat-y").onchange = event => choose({ heatY: event.target.value });
  $("previous").onclick = () => choose({ page: state.page - 1 });
  $("next").onclick = () => choose({ page: state.page + 1 });
  addEventListener("hashchange", () => {
    recall();
    $("filters").signature = null; // their inputs belong to the filters of the earlier view
    render();
  });
  recall();
  store.maps = data.maps ?? [];
  take(data);
  render();
  if (isLive) follow();
}
