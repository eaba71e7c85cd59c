"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);

// Five of Okabe and Ito's colours and six dashes: 30 lines before a pair comes again.
const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#B87A00"];
const DASHES = [[], [9, 4], [2, 3], [11, 3, 2, 3], [5, 5], [15, 4]];
const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "x", "triangle-down", "cross"];
const MOST_IN_LEGEND = 12;
const RIGHT_AXIS = { overlaying: "y", side: "right", tickmode: "auto", showgrid: false, automargin: true };

const CONFIG = {
  responsive: true,
  displaylogo: false,
  displayModeBar: true,
  showTips: false,
  modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "resetScale2d", "toImage"]],
};

// Plotly reads a name as HTML.
const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const wrapped = (name) => (name.match(/.{1,40}/gsu) ?? []).map(asText).join("<br>");
const elided = (name) => name.replace(/^(.{14}).{3,}(.{28})$/su, "$1…$2");

function trace(points, label, index, more = {}) {
  const dash = DASHES[index % DASHES.length].map((length) => `${length}px`).join(",") || "solid";
  return {
    x: points.x,
    y: points.y,
    name: wrapped(label),
    meta: { label },
    mode: "lines",
    line: { color: COLOURS[index % COLOURS.length], dash, width: 2 },
    hovertemplate: "%{fullData.name}<br>step %{x:,}: <b>%{y:.5~g}</b><extra></extra>",
    ...more,
  };
}

// The first steps of a run, or one spike, would set the scale and flatten all the rest.
function settledRange(lines) {
  const late = ({ x, y }) => y.filter((value, i) => value !== null && x[i] >= 0.1 * x.at(-1));
  const values = Float64Array.from(lines.flatMap(late)).sort();
  const [low, high] = [values[0], values[Math.floor(0.99 * values.length)]];
  return high > low ? [low - 0.06 * (high - low), high + 0.06 * (high - low)] : undefined;
}

function drawLegend(id, traces) {
  const labelled = traces.filter(({ meta }) => meta);
  const items = labelled.slice(0, MOST_IN_LEGEND).map(({ meta, line }) => {
    const item = document.createElement("li");
    const dashes = line.dash === "solid" ? "none" : line.dash;
    item.innerHTML = `<svg><path d="M0 5H40" stroke="${line.color}" stroke-width="${line.width + 0.5}"
      stroke-dasharray="${dashes}"/></svg>`;
    item.append(elided(meta.label));
    item.title = meta.label;
    return item;
  });
  const more = labelled.length - items.length;
  byId(`${id}-legend`).replaceChildren(...items, more ? `and ${more} more` : "");
}

function draw(id, traces, { xaxis, yaxis, ...more }) {
  if (!byId(id)) return;
  const axis = { gridcolor: "#e9edf1", zeroline: false, automargin: true, exponentformat: "e" };
  const layout = {
    margin: { l: 44, r: 16, t: 28, b: 40 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1b1f24" },
    showlegend: false,
    hovermode: "closest",
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls the page
    xaxis: { ...axis, title: { text: "step" }, exponentformat: "SI", ...xaxis },
    yaxis: { ...axis, ...yaxis },
    ...more,
  };
  Plotly.react(id, traces, layout, CONFIG);
  drawLegend(id, traces);
}

const rows = [...byId("tree").children];
const boxes = rows.map((row) => row.querySelector("input"));

// A run's number on its line. The golden ratio spreads the numbers of lines that run together.
function tag(number, { x, y, line }) {
  const at = Math.floor((x.length - 1) * (0.45 + 0.5 * ((number * 0.618) % 1)));
  return { x: x[at], y: y[at], text: String(number), showarrow: false, bgcolor: "#fff", bordercolor: line.color };
}

function drawRuns() {
  const shown = data.runs.filter((_, i) => boxes[i].checked);
  for (const id of ["loss", "rate", "norm"]) {
    const runs = shown.filter((run) => run[id]?.x.length);
    const traces = runs.map((run) => trace(run[id], `${run.number} ${run.name}`, run.number - 1));
    if (id === "norm") traces.forEach(({ line }) => (line.width = 1));
    const tags = runs.length > MOST_IN_LEGEND ? [] : runs.map((run, i) => tag(run.number, traces[i]));
    const yaxis = id === "rate" ? { rangemode: "tozero" } : { range: settledRange(traces) };
    const nothing = { text: "No ticked run has logged this.", showarrow: false, xref: "paper", yref: "paper" };
    draw(id, traces, { yaxis, annotations: runs.length ? tags : [nothing] });
  }
}

function drawComparison() {
  const measured = () =>
    trace(data.measured, `measured ${data.column}`, 0, { line: { color: "#1b1f24", dash: "solid", width: 1 } });
  const band = (data.forecast.find((course) => course.band)?.band ?? []).map((edge, i) => ({
    ...edge,
    mode: "lines",
    line: { width: 0 },
    fill: i ? "tonexty" : "none",
    fillcolor: "rgba(83, 92, 102, 0.16)",
    hovertemplate: `90% interval, ${i ? "high" : "low"} end: %{y:.4f}<extra></extra>`,
  }));
  const courses = (lines, more) => lines.map((course, i) => trace(course, course.name, i + 1, more));
  const forecasts = [...band, measured(), ...courses(data.forecast)];
  draw("forecast", forecasts, { yaxis: { title: { text: "loss" }, range: settledRange(forecasts) } });

  // The two axes are set so that the bound of the run as planned spans what its loss spans.
  const end = data.measured.x.at(-1);
  const soFar = data.bound.slice(0, 1).map(({ x, y }) => ({ x: x.filter((step) => step <= end), y }));
  const [loss, own, all] = [[data.measured], soFar, data.bound].map(settledRange);
  const onLossAxis = (value) => loss[0] + ((value - own[0]) / (own[1] - own[0])) * (loss[1] - loss[0]);
  const range = loss && own && all && [Math.min(own[0], all[0]), own[1]];
  draw("bound", [measured(), ...courses(data.bound, { yaxis: "y2" })], {
    yaxis: { title: { text: "loss" }, range: range?.map(onLossAxis) },
    yaxis2: { ...RIGHT_AXIS, title: { text: "bound" }, range },
  });
}

function drawSweep() {
  const chosen = byId("group").selectedIndex;
  document.querySelectorAll(".group").forEach((table, i) => (table.hidden = i !== chosen));
  const hovertemplate = "%{fullData.name}<br>learning rate %{x:.3~e}: <b>%{y:.4f}</b><extra></extra>";
  const traces = data.sweeps[chosen].flatMap(({ name, runs, fit, best }, i) => {
    const curve = trace(fit, name, i, { hovertemplate });
    const points = (line, symbol, size) => ({
      ...line,
      name: curve.name,
      mode: "markers",
      marker: { symbol, size, color: curve.line.color },
      hovertemplate,
    });
    return [curve, points(runs, SYMBOLS[i % SYMBOLS.length], 7), ...(best ? [points(best, "star", 13)] : [])];
  });
  const tickvals = [...new Set(data.sweeps[chosen].flatMap(({ runs }) => runs.x))];
  draw("sweep", traces, { xaxis: { type: "log", title: { text: "base learning rate" }, tickvals, tickformat: ".2~e" } });
}

function tick(wanted) {
  boxes.forEach((box, i) => (box.checked = wanted(i)));
  drawRuns();
}

byId("tree").addEventListener("change", drawRuns);
byId("show").addEventListener("click", () => tick((i) => !rows[i].hidden));
byId("hide").addEventListener("click", () => tick(() => false));
byId("filter").addEventListener("input", ({ target }) => {
  const words = target.value.toLowerCase().split(/\s+/);
  for (const row of rows) {
    const text = `${row.textContent} ${row.querySelector(".about").title}`.toLowerCase();
    row.hidden = !words.every((word) => text.includes(word));
  }
});
for (const button of document.querySelectorAll(".command button")) {
  button.addEventListener("click", () => {
    getSelection().selectAllChildren(button.previousElementSibling);
    // navigator.clipboard is missing on a page that a cluster serves over plain HTTP.
    button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
  });
}

tick((i) => data.runs[i].shown);
byId("tree").scrollTop = rows[data.runs.findIndex((run) => run.shown)].offsetTop;
drawComparison();
if (data.sweeps.length) {
  byId("group").addEventListener("change", drawSweep);
  drawSweep();
}
