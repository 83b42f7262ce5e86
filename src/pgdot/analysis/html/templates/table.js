// The verdict in a sentence, and the sortable table.

const PAGE_ROWS = 15;

function showVerdict({ contests, outcome }) {
  const lines = contests.map(one => [...(one.name ? [`With ${one.name}. `] : []), ...verdictOf(one, outcome)]);
  fill($("verdict"), lines.flat().map(part => part.textContent ?? part), () => lines.map(parts => element("span", {}, ...parts)));
}

function verdictOf({ rows, best, ties }, outcome) {
  const name = OUTCOMES[outcome], finished = rows.filter(row => row.outcomes[outcome]);
  let parts;
  if (!rows.length) parts = ["No row passes the filters."];
  else if (!finished.length) parts = ["No run has finished yet."];
  else if (!best) parts = [outcome === "escape_step" ? "In no row did most seeds escape." : "Every finished row diverged."];
  else {
    const tied = [...ties].slice(0, 3).map(row => row.label).join("; ") + (ties.size > 3 ? "; …" : "");
    parts = [`Best ${name}: `, element("strong", {}, best.label), `, at ${best.outcomes[outcome][3]}. `];
    if (ties.size) parts.push(`${count(ties.size, "other row")} cannot be told from it: ${tied}. `);
    if (finished.length === 1) parts.push("It is the only finished row.");
    else if (finished.some(row => row.seeds === 1)) parts.push("One seed gives no interval, so the order may be chance: add num_seeds=6.");
    else if (!ties.size) parts.push("No other row's interval reaches it.");
  }
  return parts;
}

// Each has a name to sort by, a heading, a row's text and a row's place in the order.
function columnsOf({ sweep, outcomes, outcome }) {
  const settings = sweep.keys.map((key, k) => [key.key, key.name, row => key.levels[row.at[k]], row => row.at[k]]);
  const results = [...outcomes].sort((a, b) => (b === outcome) - (a === outcome)).map(name => [
    name, OUTCOMES[name], row => row.outcomes[name]?.[3].replace(", ", ",\u00a0") ?? "",
    row => score(row, name) * (isHigherBetter(name) ? -1 : 1),
  ]);
  const status = ["status", "status", statusOf, row => `${row.status}${row.done.toFixed(3)}`];
  const isOver = sweep.rows.every(row => row.status === "finished");
  return [...settings, ...(isOver ? [] : [status]), ...results, ["seeds", "seeds", row => row.seeds, row => row.seeds]];
}

function showTable(view) {
  const columns = columnsOf(view), rows = [...view.rows];
  const place = columns.find(([name]) => name === state.sort)?.[3], sign = state.descending ? -1 : 1;
  if (place) {
    const isMissing = row => Number.isNaN(place(row));
    rows.sort((a, b) => isMissing(a) - isMissing(b) || sign * compare(place(a), place(b)));
  }
  const pages = Math.max(1, Math.ceil(rows.length / PAGE_ROWS));
  state.page = Math.min(state.page ?? Math.floor(Math.max(0, rows.indexOf(view.contest.best)) / PAGE_ROWS), pages - 1);
  const first = state.page * PAGE_ROWS, shown = rows.slice(first, first + PAGE_ROWS);

  const { tHead: head, tBodies: [body] } = $("table");
  fill(head, columns.map(column => column.slice(0, 2)), () => [element("tr", {}, element("th"), ...columns.map(([name, heading]) => {
    const onclick = () => choose({ sort: name, descending: state.sort === name && !state.descending, page: 0 });
    return element("th", {}, element("button", { className: "plain", onclick }, heading));
  }))]);
  columns.forEach(([name], i) => {
    head.rows[0].cells[i + 1].ariaSort = name !== state.sort ? "none" : state.descending ? "descending" : "ascending";
  });
  const cells = shown.map(row => columns.map(column => String(column[2](row))));
  fill(body, [cells, shown.map(row => [row.id, row.look, view.mark(row)])], () => shown.map((row, i) => element(
    "tr", { className: view.mark(row) === "★" ? "best" : "", onclick: () => choose({ row: row.id }) },
    element("td", {}, element("button", { className: "plain", ariaLabel: `Show ${fullLabel(row)}` }, swatch(row), view.mark(row))),
    ...cells[i].map((text, c) => element("td", { title: columns[c][1] }, text)))));
  shown.forEach((row, i) => { body.rows[i].ariaCurrent = row === view.chosen; });

  $("paging").hidden = pages === 1;
  $("paging").querySelector("span").textContent = `${first + 1} to ${first + shown.length} of ${count(rows.length, "row")}`;
  $("previous").disabled = state.page === 0;
  $("next").disabled = state.page === pages - 1;
}
