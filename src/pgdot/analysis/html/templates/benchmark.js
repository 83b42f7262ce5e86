// A benchmark's curves, with the charts of the sweep report.

function showCurves(part) {
  const { title, target, rows, raceEnds } = JSON.parse(part.querySelector("script").textContent);
  const axis = part.querySelector("select"), race = part.querySelector("input");
  part.querySelector(".legend").append(...rows.map(row => element("span", {}, swatch(row), row.label)));
  race.checked = raceEnds[axis.value] !== null;
  race.parentElement.hidden = Object.values(raceEnds).every(end => end === null);

  function update() {
    const cost = axis.value, end = race.checked && raceEnds[cost] ? 2 * raceEnds[cost] : Infinity;
    const shown = rows.filter(row => row.curves[cost]);
    const curves = shown.map(row => upTo(row.curves[cost], end));
    const isLog = suitsLog(curves.flatMap(curve => curve.y));
    const line = { type: "line", xref: "paper", x0: 0, x1: 1, y0: target, y1: target, line: { color: "#999", width: 1 } };
    plot(part.querySelector(".chart"), [cost, end], () => [
      shown.flatMap((row, i) => curveTraces(row, curves[i])),
      {
        xaxis: axisOf(axis.selectedOptions[0].text, [cost, end]),
        yaxis: axisOf(title, [cost, end], isLog),
        shapes: target === null ? [] : [line],
      },
    ]);
  }
  axis.onchange = race.onchange = update;
  update();
}

function upTo(curve, end) {
  const count = Math.max(2, curve.x.filter(at => at <= end).length);
  return Object.fromEntries(Object.entries(curve).map(([name, values]) => [name, values.slice(0, count)]));
}

document.querySelectorAll(".curves").forEach(showCurves);
