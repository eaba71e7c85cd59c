// The sweep: one schedule is picked out, with its interval, and the others of its group stand behind it.
"use strict";

const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "x", "triangle-down", "cross"];
const ALL = "all schedules";
const sweepChart = new Chart("sweep");

function lrAxis(lrs) {
  return { type: "log", title: { text: "base learning rate" }, tickvals: [...new Set(lrs)], tickformat: ".2~e" };
}

function sweepTraces({ name, runs, fit, best }, i, isPicked) {
  const [key, opacity] = [`fit${i}`, isPicked ? 1 : 0.25];
  const curve = trace(fit, name, key, lineStyle(i), { opacity, hoverinfo: isPicked ? "all" : "skip" });
  const points = (line, symbol, size, note) => {
    const marker = { symbol, size, color: curve.line.color };
    return { ...curve, ...line, meta: { key, note }, uid: `${key}-${size}`, mode: "markers", marker };
  };
  const star = best ? [points(best, "star", 14, `${name}, fitted best`)] : [];
  return [{ ...curve, hoverinfo: "skip" }, points(runs, SYMBOLS[i % SYMBOLS.length], 7, name), ...star];
}

// An interval with no limit on one side runs to the edge of the chart, and says so.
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
  const open = { xref: "paper", yref: "paper", y: 1, showarrow: false };
  return {
    shapes,
    annotations: ["← open", "open →"].map((text, x) => ({ ...open, text, x })).filter(({ x }) => !interval[x] && interval[1 - x]),
    xaxis: { ...lrAxis(runs.x), range },
    yaxis: { title: { text: "final loss" }, range: padded(...losses, 0.25) },
  };
}

const atLr = (lr) => `learning rate ${lrText(lr)}`;

function verdict(picked, cells) {
  const [schedule, group] = [byId("schedule").value, byId("group").value];
  if (!cells) return schedule === ALL ? "" : `There is no sweep of ${schedule} over ${group}. These are the others.`;
  const [best, interval] = [...cells].map(({ textContent }) => textContent.trim());
  const grid = [picked.runs.x[0], picked.runs.x.at(-1)];
  const ends = ["lower", "upper"].map((side, i) => {
    const end = picked.interval[i];
    if (!end) return picked.interval[1 - i] ? ` Its ${side} end is open: the runs set no limit there.` : "";
    return Math.abs(end / grid[i] - 1) < 0.005 ? ` Its ${side} end is only the grid's, where the loss was higher.` : "";
  });
  return `For ${schedule} over ${group}, the best learning rate is ${best}, and its 90% interval is ${interval}.${ends.join("")}`;
}

function drawSweep() {
  const group = byId("group").selectedIndex;
  const members = data.sweeps[group];
  const chosen = members.findIndex(({ name }) => name === byId("schedule").value);
  const picked = members[chosen]; // without one, all are shown alike
  document.querySelectorAll(".group").forEach((table, i) => {
    table.hidden = i !== group;
    table.querySelectorAll("[data-key]").forEach((row, j) => row.classList.toggle("best", i === group && j === chosen));
  });
  byId("best").textContent = verdict(picked, document.querySelector(".group tr.best")?.querySelectorAll("td"));
  const traces = members.flatMap((member, i) => sweepTraces(member, i, !picked || i === chosen));
  const all = { xaxis: lrAxis(members.flatMap(({ runs }) => runs.x)), yaxis: { title: { text: "final loss" } } };
  sweepChart.zoom = {};
  sweepChart.draw(traces, picked ? pickedLayout(picked, lineStyle(chosen).color) : all, { xText: atLr });
}

// The menu has the schedules of every group, so that a choice outlasts a change of group.
// It opens on the one that reaches the lowest loss.
function fillMenu() {
  for (const members of data.sweeps) {
    const names = members.map(({ name }) => name);
    members.forEach((member, i) => {
      const alike = names.slice(0, i).filter((name) => name === names[i]).length;
      if (alike) member.name += ` (${alike + 1})`;
    });
  }
  const names = [...new Set(data.sweeps.flat().map(({ name }) => name))].sort();
  byId("schedule").replaceChildren(...[...names, ALL].map((name) => new Option(name)));
  byId("schedule").value = nearest(data.sweeps[0], ({ losses }) => losses[0]).name;
}

if (data.sweeps.length) {
  byId("group").addEventListener("change", drawSweep);
  byId("schedule").addEventListener("change", drawSweep);
  byId("sweeps").addEventListener("click", ({ target }) => {
    const key = target.closest("[data-key]")?.dataset.key;
    if (!key) return;
    byId("schedule").value = data.sweeps[byId("group").selectedIndex][key.replace("fit", "")].name;
    drawSweep();
  });
  fillMenu();
  drawSweep();
}
