// The sweep: one schedule is picked out, with its interval, and the others of its group stand behind it.
"use strict";

const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "x", "triangle-down", "cross"];
const sweepChart = new Chart("sweep");

function lrAxis(lrs) {
  return { type: "log", title: { text: "base learning rate" }, tickvals: [...new Set(lrs)], tickformat: ".2~e" };
}

function sweepTraces({ name, runs, fit, best }, i, isPicked) {
  const hovertemplate = "%{fullData.name}<br>learning rate %{x:.3~e}: <b>%{y:.4f}</b><extra></extra>";
  const [key, opacity] = [`fit${i}`, isPicked ? 1 : 0.25];
  const curve = trace(fit, name, key, lineStyle(i), { hovertemplate, opacity });
  const points = (line, symbol, size) => {
    const marker = { symbol, size, color: curve.line.color };
    return { ...curve, ...line, meta: { key }, uid: `${key}-${size}`, mode: "markers", marker };
  };
  return [curve, points(runs, SYMBOLS[i % SYMBOLS.length], 7), ...(best ? [points(best, "star", 14)] : [])];
}

// An interval with no limit on one side runs to the edge of the chart.
function pickedLayout({ runs, interval, predicted, losses }, colour) {
  const inValley = runs.x.filter((_, i) => runs.y[i] <= losses[1] + 1e-4);
  const shown = [...inValley, ...interval, predicted].filter(Boolean).map(Math.log10);
  const range = padded(Math.min(...shown), Math.max(...shown));
  const [x0, x1] = interval.map((lr, side) => lr ?? 10 ** range[side]);
  const upright = { yref: "paper", y0: 0, y1: 1, layer: "below" };
  const band = { ...upright, type: "rect", x0, x1, fillcolor: colour, opacity: 0.13, line: { width: 0 } };
  const shapes = interval.some(Boolean) ? [band] : [];
  if (predicted) {
    shapes.push({ ...upright, type: "line", x0: predicted, x1: predicted, line: { dash: "dot", width: 1.5 } });
  }
  return {
    shapes,
    xaxis: { ...lrAxis(runs.x), range },
    yaxis: { title: { text: "final loss" }, range: padded(...losses, 0.25) },
  };
}

function drawSweep() {
  const [group, chosen] = [byId("group").selectedIndex, byId("schedule").selectedIndex];
  const members = data.sweeps[group];
  const picked = members[chosen]; // none for the last entry of the menu, which shows all alike
  document.querySelectorAll(".group").forEach((table, i) => {
    table.hidden = i !== group;
    table.querySelectorAll("[data-key]").forEach((row, j) => row.classList.toggle("best", i === group && j === chosen));
  });
  const cells = document.querySelector(".group tr.best")?.querySelectorAll("td");
  byId("best").textContent = cells
    ? `The best learning rate is ${cells[0].textContent}, and its 90% interval is ${cells[1].textContent.trim()}.`
    : "";
  const traces = members.flatMap((member, i) => sweepTraces(member, i, !picked || i === chosen));
  const all = { xaxis: lrAxis(members.flatMap(({ runs }) => runs.x)), yaxis: { title: { text: "final loss" } } };
  sweepChart.zoom = {};
  sweepChart.draw(traces, picked ? pickedLayout(picked, lineStyle(chosen).color) : all);
}

// The menu opens on the schedule that reaches the lowest loss.
function chooseGroup() {
  const members = data.sweeps[byId("group").selectedIndex];
  const lowest = members.map(({ losses }) => losses[0]);
  const names = members.map(({ name }) => name);
  byId("schedule").replaceChildren(...[...names, "all schedules"].map((name) => new Option(name)));
  byId("schedule").selectedIndex = lowest.indexOf(Math.min(...lowest));
  drawSweep();
}

if (data.sweeps.length) {
  byId("group").addEventListener("change", chooseGroup);
  byId("schedule").addEventListener("change", drawSweep);
  byId("sweeps").addEventListener("click", ({ target }) => {
    const key = target.closest("[data-key]")?.dataset.key;
    if (!key) return;
    byId("schedule").selectedIndex = Number(key.replace("fit", ""));
    drawSweep();
  });
  chooseGroup();
}
