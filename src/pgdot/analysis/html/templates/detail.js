// The chosen row: what its histories did, and how to run it again.

const COUNTS = { left: "L: past values to the left", right: "R: to the right", p_left: "p(left)", tie_share: "share of ties" };
const TIES = { left: "L includes the ties.", right: "R includes the ties.", split: "L and R each include half of the ties." };
const MOST_COUNTED_TICKS = 20; // the others show their count under the pointer

function showDetail({ sweep, chosen: row }) {
  for (const line of document.querySelectorAll(".chosen")) {
    line.parentElement.hidden = !row;
    if (row) fill(line, [row.look, fullLabel(row), statusOf(row)], () => [swatch(row), `${fullLabel(row)} (${statusOf(row)})`]);
  }
  if (!row) return;
  showCommands(sweep, row);
  if (($("histories").hidden = !row.curves)) return;
  const time = timeOf(sweep), unit = time.unit(row), stamp = stampOf([row]);
  const chart = (id, title, curve, more, yaxis) => plot($(id), stamp, () => {
    const extra = more(curve);
    return [[...(curve ? curveTraces(row, curve) : []).map(trace => ({ ...trace, showlegend: false })), ...extra], {
      xaxis: time.axis, yaxis: { ...axisOf(title, row.id, !yaxis && takesLog([$(id)], row.id, curve?.y ?? [])), ...yaxis },
      hovermode: "x", // or the curve would take the hover from the marks on it
      showlegend: extra.length > 0, legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    }];
  });
  chart("events", "training loss", curveOf(row.curves, "loss", unit), loss => [...perturbationMarks(row, loss), ...trialMarks(row, unit)]);
  const gradient = curveOf(row.curves, "grad_norm", unit);
  $("gradient").hidden = !gradient;
  if (gradient) chart("gradient", "gradient norm", gradient, () => thresholdLine(row, gradient));
  $("events-note").textContent = [
    row.curves.columns.perturbations ? "" : row.countsPerturbations ? "This row has had no perturbations." : "This optimizer does not count perturbations.",
    row.threshold === null ? "" : "It perturbs when the gradient norm is under the threshold. The norm is shown at the logged steps only, and a tick on the loss counts a seed's perturbations since the last one.",
    row.trials.length ? "A bar is one seed's plateau trial, at the loss from which it started." : "",
  ].join(" ");

  $("occupation").hidden = !row.occupation;
  $("occupation-note").textContent = row.occupation
    ? "For each coordinate, L and R count the remembered values to the left and to the right of its present one, and a tie equals it. "
      + `${TIES[row.settings["optimizer.ties"] ?? sweep.shared["optimizer.ties"]] ?? TIES.left} `
      + "A perturbation goes left with probability p, which is high where R exceeds L. Lines are means over the coordinates, and bands hold the middle 80% of them."
    : "This run stored no occupation counts: its optimizer keeps no history, or it was made by a pgdot that did not store them.";
  for (const [name, title] of Object.entries(row.occupation ? COUNTS : {})) {
    const isShare = name === "p_left" || name === "tie_share";
    chart(name, title, curveOf(row.occupation, name, unit), () => [], isShare ? { range: [-0.04, 1.04] } : { rangemode: "tozero" });
  }
}

function perturbationMarks(row, loss) {
  const total = curveOf(row.curves, "perturbations", 1)?.y ?? [];
  const added = total.map((sum, i) => sum - (total[i - 1] ?? 0)), at = added.map((_, i) => i).filter(i => added[i] > 0);
  return at.length ? [{
    x: at.map(i => loss.x[i]), y: at.map(i => loss.y[i]), mode: at.length > MOST_COUNTED_TICKS ? "markers" : "markers+text", name: "perturbations",
    text: at.map(i => +added[i].toPrecision(3)), textposition: "top center", cliponaxis: false,
    marker: { symbol: "line-ns", size: 11, line: { color: NEUTRAL, width: 1 } },
    hovertext: at.map(i => `${+added[i].toPrecision(3)} perturbations a seed`), hoverinfo: "text",
  }] : [];
}

function trialMarks(row, unit) {
  return [false, true].map(isKept => {
    const trials = row.trials.filter(trial => trial[4] === isKept), name = isKept ? "trial kept" : "trial undone";
    const textOf = ([seed, , , move, , before, after]) => literal(`seed ${seed}, ${move}: ${before?.toPrecision(4)} to ${after?.toPrecision(4) ?? "not finite"}`);
    return {
      x: trials.flatMap(([, start, end]) => [start / unit, end / unit, null]), y: trials.flatMap(trial => [trial[5], trial[5], null]),
      mode: "lines", name, line: { color: isKept ? NEUTRAL : "#bbbbbb", width: isKept ? 6 : 12 }, opacity: 0.7,
      hovertext: trials.flatMap(trial => [textOf(trial), textOf(trial), ""]), hoverinfo: "text",
    };
  }).filter(trace => trace.x.length);
}

function thresholdLine(row, { x }) {
  return row.threshold === null ? [] : [{
    x: [x[0], x.at(-1)], y: [row.threshold, row.threshold], mode: "lines", name: `threshold ${+row.threshold.toPrecision(3)}`,
    line: { color: NEUTRAL, width: 1 }, hoverinfo: "name",
  }];
}

function showCommands(sweep, row) {
  fill($("commands"), row.runs, () => row.runs.flatMap(([name, command]) => {
    const text = element("pre", {}, command);
    const onclick = async ({ target: button }) => {
      getSelection().selectAllChildren(text);
      try {
        await navigator.clipboard.writeText(command);
        button.textContent = "Copied";
      } catch {
        button.textContent = "Selected: press Ctrl-C";
      }
      setTimeout(() => { button.textContent = "Copy"; }, 3000);
    };
    return [element("p", {}, element("button", { onclick }, "Copy"), " ", name), text];
  }));
  const settings = Object.entries({ ...sweep.shared, ...row.settings }).sort(([a], [b]) => a.localeCompare(b));
  fill($("settings"), settings, () => settings.map(pair => element("tr", {}, ...pair.map(text => element("td", {}, text)))));
}
