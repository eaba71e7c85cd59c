// The list of runs, its filter, and the charts of the ticked runs.
"use strict";

const MOST_TAGS = 12;
const NUMBER = /^(\d[\d,]*\.?\d*|\.\d+)(e[-+]?\d+)?([kmb])?$/;
const UNITS = { k: 1e3, m: 1e6, b: 1e9 };

function asNumber(word) {
  const [, digits, exponent = "", unit] = word.match(NUMBER) ?? [];
  return digits && Number(digits.replaceAll(",", "") + exponent) * (UNITS[unit] ?? 1);
}

const runs = data.runs.map((run, i) => {
  const row = byId("tree").children[i];
  const words = run.words.toLowerCase();
  const numbers = words.match(/(?<![\d.])\d+(,\d{3})*(\.\d+)?(e-?\d+)?([kmb]\b)?(?!-sqrt)/g) ?? [];
  return { ...run, row, words, numbers: numbers.map(asNumber), box: row.querySelector("input") };
});
const storeCharts = [...document.querySelectorAll("#stores .chart")].map(({ id }) => id);
const runCharts = Object.fromEntries(["loss", ...storeCharts, "rate", "norm"].map((id) => [id, new Chart(id)]));
const styles = new Map(); // of the ticked runs; a run keeps its own for as long as it is ticked

// The page rounds a learning rate to three digits, and people round a model's size further.
function hasValue({ number, numbers, parameters }, value) {
  const tolerance = value < 1 ? 0.005 : 1e-9;
  const isNear = (other, share) => Math.abs(other - value) <= share * value;
  return value === number || numbers.some((other) => isNear(other, tolerance)) || isNear(parameters ?? NaN, 0.02);
}

// A long name may hold settings that the run did not use, so names count only where nothing else matches.
function matcher(typed) {
  const word = typed.replace(/[,;]$/, "");
  const value = asNumber(word.replace(/^\w+[=:]/, ""));
  const bySettings = (run) => (value === undefined ? run.words.includes(word) : hasValue(run, value));
  return runs.some(bySettings) ? bySettings : (run) => run.name.toLowerCase().includes(word);
}

function filterRuns() {
  const matchers = byId("filter").value.toLowerCase().split(/\s+/).filter(Boolean).map(matcher);
  for (const run of runs) run.row.hidden = !matchers.every((matches) => matches(run));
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

function drawRuns() {
  const ticked = runs.filter(({ box }) => box.checked);
  giveStyles(ticked);
  countRuns();
  for (const [id, chart] of Object.entries(runCharts)) {
    const logged = ticked.filter((run) => run[id]?.x.length);
    const traces = logged.map((run) =>
      trace(run[id], `${run.number} ${run.label}`, run.row.dataset.key, lineStyle(styles.get(run))),
    );
    if (id === "norm") traces.forEach(({ line }) => (line.width /= 2));
    const tags = logged.length > MOST_TAGS ? [] : logged.map((run, i) => tag(run.number, traces[i]));
    const text = ticked.length ? "No ticked run has logged this." : "Tick a run to see it here.";
    const nothing = { text, showarrow: false, xref: "paper", yref: "paper" };
    const yaxis = id === "rate" ? { rangemode: "tozero" } : { range: settledRange(traces) };
    const hidden = { xaxis: { visible: false }, yaxis: { visible: false }, annotations: [nothing] };
    chart.draw(traces, logged.length ? { yaxis, annotations: tags } : hidden);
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
