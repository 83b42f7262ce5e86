// The charts that compare rows: curves, the outcome against each setting, and the heat map.

const MOST_CURVES = 12, MOST_POINTS = 150, MOST_CELLS = 3600, MOST_TICKS = 10;

const stampOf = rows => rows.map(row => [row.id, row.revision, row.look, row.label]);

// One for each contest. A panel stays with its rows, and so does its zoom, when others come or go.
function panelsFor(contests) {
  const box = $("panels"), spare = new Set(box.children);
  const panels = contests.map(({ name, rows }) => {
    const panel = [...spare].find(old => old.condition === name || rows.some(row => old.rowIds.has(row.id)))
      ?? element("div", {}, element("h3"), element("div", { className: "chart" }), element("div", { className: "legend" }));
    spare.delete(panel);
    return Object.assign(panel, { condition: name, rowIds: new Set(rows.map(row => row.id)) });
  });
  for (const old of spare) {
    window.Plotly?.purge(old.children[1]);
    old.remove();
  }
  panels.forEach((panel, i) => {
    if (box.children[i] !== panel) box.insertBefore(panel, box.children[i] ?? null);
    panel.children[1].id = i ? "" : "curves";
    panel.children[2].id = i ? "" : "legend";
  });
  return panels;
}

function fillLegend(legend, rows, labelOf) {
  fill(legend, rows.map(row => [row.id, row.look, labelOf(row)]), () => rows.map(row => element(
    "button", { className: "plain", onclick: () => choose({ row: row.id }) }, swatch(row), labelOf(row))));
}

function noteOnLog(wantsLog, values) {
  const hidden = values.filter(value => value !== null && value <= 0).length;
  if (!wantsLog || !hidden) return "";
  return values.some(value => value > 0) ? `The log axis leaves out ${count(hidden, "point")} at or under 0.`
    : "No value is over 0, so the axis cannot be logarithmic.";
}

function rangeOf(values, isLog) {
  const places = values.filter(value => value !== null && (!isLog || value > 0)).map(value => (isLog ? Math.log10(value) : value));
  const low = places.reduce((a, b) => Math.min(a, b), Infinity), high = places.reduce((a, b) => Math.max(a, b), -Infinity);
  return low < high ? [low - 0.06 * (high - low), high + 0.06 * (high - low)] : undefined;
}

function showCurvature(sweep, rows, time) {
  if (($("curvature-part").hidden = !rows.length)) return;
  plot($("curvature"), [sweep.title, stampOf(rows)], () => [
    rows.flatMap(row => curveTraces(row, curveOf(row.curves, "lambda_min", time.unit(row)))),
    { xaxis: { ...time.axis }, yaxis: { ...axisOf(METRICS.lambda_min, sweep.title), zeroline: true, zerolinecolor: NEUTRAL } },
  ]);
}

function showCurves({ sweep, contests, chosen, outcome, mark }) {
  const names = [...new Set(sweep.rows.flatMap(row => Object.keys(row.curves?.columns ?? {})))];
  const metric = names.includes(state.metric) ? state.metric : "loss", nameOf = name => METRICS[name] ?? name;
  setOptions($("metric"), (names.length ? names : ["loss"]).map(name => [name, nameOf(name)]), metric);

  const costs = Object.keys(COSTS).filter(name => names.includes(name)), cost = costs.find(name => name === state.cost);
  const has = row => row?.curves?.columns[metric] && (!cost || row.curves.columns[cost]), time = timeOf(sweep);
  setOptions($("cost"), [["step", `${time.axis.title.text}s`], ...costs.map(name => [name, COSTS[name]])], cost ?? "step");
  const xaxis = cost ? axisOf(COSTS[cost], [sweep.title, cost]) : time.axis;
  const parts = contests.map(({ name, rows, ranked }) => {
    const running = rows.filter(row => row.status === "running" && has(row)).slice(0, MOST_CURVES / 2);
    const wanted = [...new Set([...rows.filter(row => row === chosen), ...running, ...ranked].filter(has))];
    const kept = new Set(wanted.slice(0, MOST_CURVES)), shown = rows.filter(row => kept.has(row));
    return { name, wanted, shown, curves: shown.map(row => curveOf(row.curves, metric, time.unit(row), cost)) };
  });
  const values = parts.flatMap(part => part.curves).flatMap(curve => curve.y);
  const panels = panelsFor(contests), charts = panels.map(panel => panel.children[1]);
  const wantsLog = $("log").checked = state.log ?? takesLog(charts, [sweep.title, metric], values);
  const isLog = wantsLog && values.some(value => value > 0);
  const yaxis = axisOf(nameOf(metric), [sweep.title, metric], isLog);
  if (parts.length > 1) yaxis.range = rangeOf(values, isLog); // so that the panels can be compared

  const labelOf = row => `${row.label} ${mark(row)}`.trim() + (row.outcomes.final_loss ? "" : ` (${row.status})`);
  panels.forEach(({ children: [title, chart, legend] }, i) => {
    const { name, shown, curves } = parts[i];
    Object.assign(title, { textContent: name, hidden: !name });
    if (!window.Plotly) drawStill(chart, shown, curves, rangeOf(values, isLog), isLog);
    plot(chart, [sweep.title, stampOf(shown), metric, cost, isLog, parts.length, yaxis.range], () => [
      shown.flatMap((row, j) => curveTraces(row, curves[j])), { xaxis: { ...xaxis }, yaxis: structuredClone(yaxis) },
    ]);
    fillLegend(legend, shown, labelOf);
  });
  const [wanted, shown] = ["wanted", "shown"].map(list => parts.flatMap(part => part[list]));
  showCurvature(sweep, metric === "lambda_min" ? [] : shown.filter(row => row.curves.columns.lambda_min), time);
  $("curves-note").textContent = [
    noteOnLog(wantsLog, values),
    wanted.length > shown.length
      ? `${shown.length} of ${count(wanted.length, "curve")}: the chosen row, running ones, and the best by ${OUTCOMES[outcome]}.` : "",
    metric === "perturbations" ? "Means over seeds." : "Medians over seeds, with bands from the first to the third quartile.",
    cost === "seconds" ? "Stacked seeds share their seconds, so compare only runs with as many seeds that trained in the same way." : "",
    new Set(shown.map(row => row.label)).size > new Set(shown.map(row => row.at[0])).size
      ? "Each optimizer has its marker, and each of its settings a colour and a dash." : "",
    "Drag to zoom, and double-click to zoom out.",
  ].join(" ");
}

// Of the rows that `placeOf` puts together, the best.
function bestOf(ranked, outcome, placeOf) {
  const found = new Map();
  for (const row of ranked) if (row.outcomes[outcome] && !found.has(placeOf(row))) found.set(placeOf(row), row);
  return [...found.values()];
}

function valueOf(row, outcome, part = 0) {
  return row.outcomes[outcome][part] ?? (outcome === "escape_step" ? row.length : null);
}

const hoverOf = (row, { outcome, mark }) => literal(`${mark(row)} ${row.label}`.trim()) + `<br>${literal(row.outcomes[outcome][3])}`;

// A few values stand evenly, each with its tick.
function settingAxis(key, about) {
  const axis = axisOf(key.name, about), stride = Math.ceil(key.levels.length / MOST_TICKS);
  const tickvals = key.levels.map((_, i) => i).filter(i => i % stride === 0);
  const tickOf = i => (key.numbers[i] === null ? key.levels[i].slice(0, 24) : +key.numbers[i].toPrecision(stride > 1 ? 3 : 6));
  return { ...axis, tickvals, ticktext: tickvals.map(i => literal(levelName(key, tickOf(i)))), showgrid: false };
}

function showAgainst(view) {
  const { sweep, outcome, contest: { name, ranked } } = view;
  const keys = sweep.keys.filter(key => key.isChoice && key.levels.length > 1 && ranked[0]?.outcomes[outcome]);
  Object.assign($("condition"), { textContent: `With ${name}, as in the chosen row`, hidden: !name || !keys.length });
  $("against-note").hidden = !keys.length;
  ifChanged($("against"), [sweep.title, keys.map(key => key.key)], target => {
    for (const old of target.children) window.Plotly?.purge(old);
    target.replaceChildren(...keys.map(() => element("div", { className: "chart" })));
  });
  keys.forEach((key, i) => {
    const k = sweep.keys.indexOf(key);
    const rows = bestOf(ranked, outcome, row => `${row.at[0]} ${row.at[k]}`)
      .filter(row => valueOf(row, outcome) !== null).slice(0, MOST_POINTS);
    const inputs = [stampOf(rows), rows.map(view.mark), outcome, key.levels];
    const chart = $("against").children[i];
    plot(chart, inputs, () => against(chart, view, key, k, rows));
  });
}

function against(chart, view, key, k, rows) {
  const { sweep, outcome, mark } = view, about = [sweep.title, key.key];
  const isTrue = key.levels.length > MOST_TICKS && key.numbers.every(number => number !== null);
  const sharing = Map.groupBy([...rows].sort((a, b) => a.at[0] - b.at[0]), row => row.at[k]);
  const xOf = row => {
    const others = sharing.get(row.at[k]), gap = Math.min(0.14, 0.7 / others.length);
    return isTrue ? key.numbers[row.at[k]] : row.at[k] + gap * (others.indexOf(row) - (others.length - 1) / 2);
  };
  const points = [...Map.groupBy(rows, row => (isTrue || rows.length > 40 ? "" : row.look[0]))].map(([colour, own]) => {
    const reach = part => own.map(row => Math.abs((valueOf(row, outcome, part) ?? valueOf(row, outcome)) - valueOf(row, outcome)));
    return {
      x: own.map(xOf), y: own.map(row => valueOf(row, outcome)), mode: "markers+text", customdata: own.map(row => row.id),
      marker: { color: own.map(row => row.look[0]), symbol: own.map(symbolOf), size: rows.length > 40 ? 6 : 10 },
      error_y: { array: reach(2), arrayminus: reach(1), symmetric: false, color: colour || "#999", width: 0, thickness: 1.5 },
      text: own.map(row => (rows.length > 40 && row !== view.contest.best ? "" : mark(row))), textposition: "top right", cliponaxis: false,
      hovertext: own.map(row => hoverOf(row, view)), hoverinfo: "text",
    };
  });
  const joined = k && key.numbers.some(number => number !== null) ? [...Map.groupBy(rows, row => row.at[0]).values()] : [];
  const lines = joined.map(own => own.filter(row => key.levels[row.at[k]] !== ABSENT).sort((a, b) => a.at[k] - b.at[k])).map(own => (
    { x: own.map(xOf), y: own.map(row => valueOf(row, outcome)), mode: "lines", line: { color: "#ccc", width: 1 }, hoverinfo: "skip" }));
  return [[...lines, ...points], {
    xaxis: isTrue ? axisOf(key.name, about, takesLog([chart], about, key.numbers, "xaxis")) : { ...settingAxis(key, about), range: [-0.5, key.levels.length - 0.5] },
    yaxis: axisOf(OUTCOMES[outcome], [about, outcome], takesLog([chart], [about, outcome], rows.map(row => valueOf(row, outcome)))),
  }];
}

function showHeat(view) {
  const { sweep, outcome, contest: { ranked } } = view, keys = sweep.keys.filter(key => key.isChoice && key.levels.length > 1);
  if (($("heat-part").hidden = keys.length < 2 || !ranked[0]?.outcomes[outcome])) return;
  const preferred = [...keys].sort((a, b) => (a.key === OPTIMIZER) - (b.key === OPTIMIZER));
  const x = keys.find(key => key.key === state.heatX) ?? preferred[0];
  const y = keys.find(key => key.key === state.heatY && key !== x) ?? preferred.find(key => key !== x);
  setOptions($("heat-x"), keys.map(key => [key.key, key.name]), x.key);
  setOptions($("heat-y"), keys.filter(key => key !== x).map(key => [key.key, key.name]), y.key);
  const [kx, ky] = [x, y].map(key => sweep.keys.indexOf(key));
  const rows = bestOf(ranked, outcome, row => `${row.at[kx]} ${row.at[ky]}`);
  const [xs, ys] = [kx, ky].map(k => [...new Set(rows.map(row => row.at[k]))].sort((a, b) => a - b));
  const isTooFine = $("heat").hidden = xs.length * ys.length > MOST_CELLS;
  $("heat-note").textContent = isTooFine ? "These two have too many values for a heat map: narrow them with the filters."
    : `Each cell shows the ${OUTCOMES[outcome]} of its best row. Darker is better.`;
  if (isTooFine) return;
  plot($("heat"), [stampOf(rows), rows.map(view.mark), outcome, x.key, y.key, xs, ys], () => {
    const cells = new Map(rows.map(row => [`${row.at[kx]} ${row.at[ky]}`, row]));
    const grid = of => ys.map(j => xs.map(i => (cells.has(`${i} ${j}`) ? of(cells.get(`${i} ${j}`)) : null)));
    const isLog = suitsLog(rows.map(row => valueOf(row, outcome)));
    const shade = value => (value === null ? null : isLog ? Math.log10(value) : value);
    const hasRoom = xs.length <= $("heat").clientWidth / 60 && ys.length <= 14;
    const textOf = row => literal(`${hasRoom || row === view.contest.best ? view.mark(row) : ""} ${hasRoom ? row.outcomes[outcome][3].split(" ")[0] : ""}`.trim());
    const axis = (key, places) => settingAxis(
      { ...key, levels: places.map(i => key.levels[i]), numbers: places.map(i => key.numbers[i]) }, [sweep.title, key.key]);
    return [[{
      type: "heatmap", z: grid(row => shade(valueOf(row, outcome))), customdata: grid(row => row.id),
      text: grid(textOf).map(line => line.map(text => text ?? "")), texttemplate: "%{text}", textfont: { size: 12 },
      hovertext: grid(row => hoverOf(row, view)), hoverinfo: "text", hoverongaps: false, xgap: 1, ygap: 1,
      colorscale: [[0, "#252525"], [1, "#e6e6e6"]], reversescale: isHigherBetter(outcome),
      showscale: !hasRoom, colorbar: { thickness: 10, title: { text: isLog ? "log₁₀" : "" } },
    }], { xaxis: axis(x, xs), yaxis: axis(y, ys) }];
  });
}
