// Each row's path over the loss, for runs with record=[x].

function showPaths({ sweep, contests, chosen }) {
  const ranked = [...new Set([chosen, ...contests.flatMap(one => one.ranked)])].filter(Boolean);
  const parts = store.maps.map(map => ({ map, rows: ranked.filter(row => map.paths[row.id]).slice(0, MOST_CURVES) }))
    .filter(({ rows }) => rows.length);
  if (($("paths").hidden = !parts.length)) return;
  ifChanged($("maps"), parts.map(({ map }) => map.title), box => {
    for (const old of box.querySelectorAll(".chart")) window.Plotly?.purge(old);
    box.replaceChildren(...parts.map(({ map }) => element("div", {}, element("h3", {}, map.title),
      element("div", { className: "chart" }), element("div", { className: "legend" }), element("p", { className: "note" }, map.caption))));
  });
  parts.forEach(({ map, rows: kept }, i) => {
    const [, chart, legend] = $("maps").children[i].children, rows = sweep.rows.filter(row => kept.includes(row));
    const axis = k => ({ ...axisOf(map.axes[k], map.title), showgrid: false, range: map.ranges[k] });
    plot(chart, stampOf(rows), () => [
      [...groundOf(map), ...rows.flatMap((row, j) => pathTraces(row, map.paths[row.id], 1 - j / rows.length)), startOf(map, rows)],
      { xaxis: axis(0), yaxis: axis(1) },
    ]);
    fillLegend(legend, rows, row => `${row.label}, ${count(map.paths[row.id].total, "perturbation")}`);
  });
}

// The contours of the loss, or in one dimension its graph.
function groundOf({ ground }) {
  if (!ground) return [];
  const x = unpack(ground.u), loss = unpack(ground.loss);
  if (!ground.v) return [{ x, y: loss, mode: "lines", line: { color: "#8a8a8a", width: 1 }, hoverinfo: "skip" }];
  const y = unpack(ground.v), grid = values => y.map((_, j) => values.slice(j * x.length, (j + 1) * x.length));
  return [{
    type: "contour", x, y, z: grid(unpack(ground.bands)), text: grid(loss), hovertemplate: "loss %{text:.4~g}<extra></extra>",
    colorscale: [[0, "#cccccc"], [1, "#ffffff"]], line: { color: "#8a8a8a", width: 0.4 }, showscale: false,
    contours: { start: 1, end: ground.bandCount - 1, size: 1 },
  }];
}

// Paths often coincide, so each is thinner than the one under it, and its marks are smaller.
function pathTraces(row, path, share) {
  const [x, y, steps, added] = [path.x, path.y, path.steps, path.perturbations].map(unpack), color = row.look[0];
  const at = added.flatMap((number, i) => (number > 0 ? [i] : [])), label = literal(row.label);
  const line = {
    x, y, mode: "lines", name: label, meta: row.id, line: { color, dash: dashesOf(row), width: 1.2 + 2.4 * share },
    hovertext: steps.map(step => `${label}<br>step ${step}`), hoverinfo: "text",
  };
  const marks = {
    x: at.map(i => x[i]), y: at.map(i => y[i]), mode: "markers", meta: row.id,
    marker: { color, symbol: `${symbolOf(row)}-open`, size: 7 + 9 * share, line: { width: 1.5 } },
    hovertext: at.map(i => `${label}<br>${count(added[i], "perturbation")} after step ${steps[i]}`), hoverinfo: "text",
  };
  const end = {
    x: [x.at(-1)], y: [y.at(-1)], mode: "markers", meta: row.id, hovertext: `${label}<br>its end`, hoverinfo: "text",
    marker: { color, symbol: symbolOf(row), size: 8 + 8 * share, line: { color: "white", width: 1 } },
  };
  return [line, marks, end];
}

function startOf(map, rows) {
  const first = axis => rows.map(row => unpack(map.paths[row.id][axis])[0]);
  return { x: first("x"), y: first("y"), mode: "markers", marker: { symbol: "star", color: "black", size: 9 }, hovertext: "start", hoverinfo: "text" };
}
