// The list of runs, and the charts of the ticked runs.
"use strict";

const MOST_TAGS = 12;

const runs = data.runs.map((run, i) => {
  const row = byId("tree").children[i];
  return { ...run, row, box: row.querySelector("input") };
});
const storeCharts = [...document.querySelectorAll("#stores .chart")].map(({ id }) => id);
const runCharts = Object.fromEntries(["loss", ...storeCharts, "rate", "norm"].map((id) => [id, new Chart(id)]));
const styles = new Map(); // of the ticked runs; a run keeps its own for as long as it is ticked

function filterRuns() {
  const found = runsMatching(byId("filter").value);
  for (const run of runs) run.row.hidden = !found.includes(run);
  byId("tree").scrollTop = 0;
  countRuns();
}

function countRuns() {
  const found = runs.filter(({ row }) => !row.hidden).length;
  const all = `${runs.length} run${runs.length > 1 ? "s" : ""}`;
  const listed = !found ? "No run matches the filter" : found < runs.length ? `${found} of ${all} match` : all;
  byId("count").textContent = `${listed} · ${styles.size} in the charts`;
  byId("tree").hidden = byId("show").disabled = !found;
}

function giveStyles(ticked) {
  for (const run of styles.keys()) if (!ticked.includes(run)) styles.delete(run);
  const taken = new Set(styles.values());
  let free = 0;
  for (const run of ticked.filter((each) => !styles.has(each))) {
    while (taken.has(free)) free++;
    styles.set(run, free++);
  }
  for (const run of runs) {
    run.row.querySelector(".swatch").innerHTML = styles.has(run) ? swatch(lineStyle(styles.get(run))) : "";
  }
}

// A run's number on its line. The golden ratio spreads the numbers of lines that run together.
function tag(number, { x, y, line }) {
  const at = Math.floor((x.length - 1) * (0.45 + 0.5 * ((number * 0.618) % 1)));
  return { x: x[at], y: y[at], text: String(number), showarrow: false, bgcolor: "#fff", bordercolor: line.color };
}

const tokensText = (tokens) => `${tokens.toLocaleString("en")} tokens`;

// `tokens` has the count at each step at which the batch size may have changed.
function tokensAt({ tokens }, step) {
  const next = tokens.findIndex(([corner], i) => i > 0 && corner >= step);
  const [[from, before], [to, after]] = next > 0 ? tokens.slice(next - 1) : tokens.slice(-2);
  return Math.round(before + ((step - from) * (after - before)) / (to - from));
}

// A step is no measure of the work done where batch sizes differ.
function differInBatch(ticked) {
  const corners = ticked.flatMap(({ tokens }) => tokens);
  const sizes = corners.filter(([step]) => step).map(([step, count]) => count / step);
  return corners.every(([, count]) => count !== null) && Math.max(...sizes) > 1.01 * Math.min(...sizes);
}

function drawRuns() {
  const ticked = runs.filter(({ box }) => box.checked);
  giveStyles(ticked);
  countRuns();
  const byTokens = differInBatch(ticked);
  for (const [id, chart] of Object.entries(runCharts)) {
    const logged = ticked.filter((run) => run[id]?.x.length);
    const traces = logged.map((run) => {
      const steps = run[id].x;
      const axis = byTokens ? { x: steps.map((step) => tokensAt(run, step)), steps } : {};
      return trace(run[id], `${run.number} ${run.label}`, run.row.dataset.key, lineStyle(styles.get(run)), axis);
    });
    if (id === "norm") traces.forEach(({ line }) => (line.width /= 2));
    const tags = logged.length > MOST_TAGS ? [] : logged.map((run, i) => tag(run.number, traces[i]));
    const text = ticked.length ? "No ticked run has logged this." : "Tick a run to see it here.";
    const nothing = { text, showarrow: false, xref: "paper", yref: "paper" };
    const yaxis = id === "rate" ? { rangemode: "tozero" } : { range: settledRange(traces) };
    const hidden = { xaxis: { visible: false }, yaxis: { visible: false }, annotations: [nothing] };
    const xaxis = { title: { text: byTokens ? "tokens" : "step" } };
    const texts = { xText: byTokens ? tokensText : stepText, yText: { rate: lrText, norm: String }[id] };
    chart.draw(traces, logged.length ? { xaxis, yaxis, annotations: tags } : hidden, texts);
  }
}

function tick(isWanted) {
  for (const run of runs) run.box.checked = isWanted(run);
  styles.clear();
  drawRuns();
}

byId("tree").addEventListener("change", drawRuns);
byId("show").addEventListener("click", () => tick(({ row }) => !row.hidden));
byId("hide").addEventListener("click", () => tick(() => false));
byId("filter").addEventListener("input", filterRuns);
byId("filter").addEventListener("keydown", ({ key }) => key === "Enter" && byId("show").click());

tick(({ shown }) => shown);
byId("tree").scrollTop = runs.find(({ shown }) => shown).row.offsetTop;
