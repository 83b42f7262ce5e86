// What all charts share. Plotly draws them one at a time, those on the screen first, so that the page answers in between.

const NEUTRAL = "#444444";
const waiting = new Map();
let isDrawing = false, config = null;

// Plotly reads some HTML in any text.
const literal = text => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// `make` gives the traces and the layout, and is called only if the inputs have changed.
function plot(target, inputs, make) {
  ifChanged(target, inputs, () => waiting.set(target, make));
  if (!isDrawing && waiting.size) {
    isDrawing = true;
    document.body.ariaBusy = true;
    if (window.Plotly) setTimeout(drawNext);
    else addEventListener("DOMContentLoaded", drawNext);
  }
}

async function drawNext() {
  const [target, make] = [...waiting].find(([chart]) => isOnScreen(chart)) ?? [...waiting][0];
  try {
    if (target.querySelector(".zoombox")) return; // the reader is dragging a zoom
    waiting.delete(target);
    if (target.offsetParent) await draw(target, ...make());
    else target.signature = null;
  } finally {
    isDrawing = waiting.size > 0;
    document.body.ariaBusy = isDrawing;
    if (isDrawing) setTimeout(drawNext);
  }
}

function isOnScreen(chart) {
  const { top, bottom } = chart.getBoundingClientRect();
  return bottom > 0 && top < innerHeight;
}

// With a fixed range, Plotly would drop the reader's zoom when it changes, and zoom out to the first one.
function automatic({ range, ...axis }) {
  const [minallowed, maxallowed] = range ?? [];
  return { ...axis, autorangeoptions: { minallowed, maxallowed } };
}

// The page's legend is no part of the chart, so a saved picture gets Plotly's own.
function savePicture(chart) {
  Plotly.downloadImage(pictureOf(chart), { format: "png", width: 900, height: 560, scale: 2, filename: "pgdot" });
}

function pictureOf({ data, layout }) {
  const traces = data.map(trace => ({ ...trace, showlegend: Boolean(trace.name) }));
  return { data: traces, layout: { ...layout, showlegend: true, legend: { orientation: "h", y: -0.15 } } };
}

// Plotly follows only the window, but a chart also shrinks when a second panel appears.
const resizing = new ResizeObserver(changes => {
  for (const { target } of changes) {
    if (!target.isConnected) resizing.unobserve(target);
    else if (target.offsetParent && target._fullLayout && target._fullLayout.width !== target.clientWidth) Plotly.Plots.resize(target);
  }
});

async function draw(target, traces, layout) {
  const axis = { automargin: true, gridcolor: "#ececec", zeroline: false, showline: true, linecolor: "#999", exponentformat: "e", minorloglabels: "complete" };
  const isNew = !target.on;
  config ??= { // made once, since Plotly draws a chart anew, without its zoom, if this differs
    responsive: true, displaylogo: false, doubleClick: "autosize",
    modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", { name: "Download as PNG", icon: Plotly.Icons.camera, click: savePicture }]],
  };
  // Where curves coincide, a solid one would hide the rest. So it is wider, and lies under them.
  const isDashed = trace => (trace.line?.dash ?? "solid") !== "solid" && trace.mode === "lines+markers";
  await Plotly.react(target, [...traces.filter(trace => !isDashed(trace)), ...traces.filter(isDashed)], {
    font: { family: "system-ui, sans-serif", size: 12, color: "#1a1a1a" },
    margin: { l: 45, r: 10, t: 28, b: 40 }, showlegend: false, hovermode: "closest",
    // On a phone, a drag should scroll the page until the reader asks for the zoom.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", uirevision: "always",
    ...layout, xaxis: automatic({ ...axis, ...layout.xaxis }), yaxis: automatic({ ...axis, ...layout.yaxis }),
  }, config);
  if (isNew) {
    resizing.observe(target);
    target.querySelector(".still")?.remove();
    target.on("plotly_click", ({ points: [point] }) => {
      const id = point.customdata ?? point.data.meta;
      if (typeof id === "string") choose({ row: id });
    });
  }
}

// Plotly takes most of the page's time to load. Until then, the curves stand as a still picture.
function drawStill(target, rows, curves, yRange, isLog) {
  const xRange = rangeOf(curves.flatMap(curve => curve.x), false);
  target.querySelector(".still")?.remove();
  if (!xRange || !yRange) return;
  const [left, right, top, bottom] = [55, target.clientWidth - 10, 28, target.clientHeight - 45];
  const scale = ([low, high], from, to) => value => from + ((value - low) / (high - low)) * (to - from);
  const xOf = scale(xRange, left, right), yOf = scale(yRange, bottom, top);
  const label = (x, y, anchor, value) => shape("text", { x, y, "text-anchor": anchor, "font-size": 12 }, +value.toPrecision(isLog && anchor === "end" ? 2 : 6));
  const lines = curves.map(({ x, y }, i) => shape("polyline", {
    points: x.flatMap((at, j) => (y[j] === null || (isLog && y[j] <= 0) ? [] : [xOf(at), yOf(isLog ? Math.log10(y[j]) : y[j])])),
    fill: "none", stroke: rows[i].look[0], "stroke-width": 2, "stroke-dasharray": dashOf(rows[i]).join(" "),
  }));
  target.append(shape("svg", { class: "still", width: target.clientWidth, height: target.clientHeight },
    shape("polyline", { points: [left, top, left, bottom, right, bottom], fill: "none", stroke: "#999" }), ...lines,
    ...ticksOf(xRange).map(x => label(xOf(x), bottom + 14, "middle", x)),
    ...ticksOf(yRange).map(y => label(left - 3, yOf(y) + 4, "end", isLog ? 10 ** y : y))));
}

function ticksOf([low, high]) {
  const least = (high - low) / 7, unit = 10 ** Math.floor(Math.log10(least));
  const step = unit * [1, 2, 5, 10].find(factor => factor * unit >= least), first = Math.ceil(low / step);
  return Array.from({ length: 8 }, (_, i) => (first + i) * step).filter(tick => tick <= high);
}

// A zoom lasts as long as `about` is the same.
function axisOf(title, about, isLog = false) {
  const type = isLog ? "log" : "linear";
  return { title: { text: literal(title), standoff: 6 }, type, uirevision: JSON.stringify([about, type]) };
}

function suitsLog(values) {
  const finite = values.filter(value => value !== null);
  const low = finite.reduce((a, b) => Math.min(a, b), Infinity);
  return low > 0 && finite.some(value => value > 30 * low);
}

// An axis that the reader has zoomed keeps its kind, whatever values arrive.
function takesLog(charts, about, values, name = "yaxis") {
  const zoomed = charts.map(chart => chart.layout?.[name]).find(axis => (
    axis?.autorange === false && axis.uirevision === axisOf("", about, axis.type === "log").uirevision));
  return zoomed ? zoomed.type === "log" : suitsLog(values);
}

const dashesOf = row => dashOf(row).map(length => `${length}px`).join(",") || "solid";
const symbolOf = row => store.index.markers[row.look[1]][0];

function curveTraces(row, { x, y, low, high }) {
  const colour = row.look[0], dash = dashesOf(row), isSolid = dash === "solid";
  const line = {
    x, y, mode: "lines+markers", name: literal(row.label), meta: row.id, line: { color: colour, dash, width: isSolid ? 3 : 2 },
    marker: { symbol: symbolOf(row), size: isSolid ? 10 : 7, maxdisplayed: 8 },
    text: x.map(() => literal(row.label)), hovertemplate: "%{text}<br>%{y:.5~g} at %{x:.6~g}<extra></extra>",
  };
  if (!low) return [line];
  const known = x.map((_, i) => i).filter(i => low[i] !== null && high[i] !== null);
  const edge = values => ({ x: known.map(i => x[i]), y: known.map(i => values[i]), mode: "lines", line: { width: 0 }, hoverinfo: "skip", showlegend: false });
  return [edge(low), { ...edge(high), fill: "tonexty", fillcolor: `${colour}22` }, line];
}

// In epochs only where all rows have them, since batch sizes may differ.
function timeOf({ title, rows }) {
  const hasEpochs = rows.every(row => row.perEpoch);
  return { axis: axisOf(hasEpochs ? "epoch" : "step", title), unit: row => (hasEpochs ? row.perEpoch : 1) };
}
