// The decision: its commands, and the charts of the forecast and the bound.
"use strict";

const RIGHT_AXIS = { overlaying: "y", side: "right", tickmode: "auto", showgrid: false, automargin: true };

function drawComparison() {
  const thin = { color: "#1b1f24", dash: "solid", width: 1 };
  const measured = () => trace(data.measured, data.measured.name, "measured", thin);
  const band = (data.forecast.find((course) => course.band)?.band ?? []).map((edge, i) => ({
    ...edge,
    mode: "lines",
    line: { color: "#535c66", dash: "solid", width: 0 },
    fill: i ? "tonexty" : "none",
    fillcolor: "rgba(83, 92, 102, 0.16)",
    meta: { key: "band", note: `90% interval, ${i ? "high" : "low"} end` },
  }));
  const courses = (lines, more) => lines.map((each, i) => trace(each, each.name, `course${i}`, lineStyle(i), more));
  const forecasts = [...band, measured(), ...courses(data.forecast)];
  new Chart("forecast").draw(forecasts, { yaxis: { title: { text: "loss" }, range: settledRange(forecasts) } });

  // The two axes are set so that the bound of the run as planned spans what its loss spans.
  const end = data.measured.x.at(-1);
  const soFar = data.bound.slice(0, 1).map(({ x, y }) => ({ x: x.filter((step) => step <= end), y }));
  const [loss, own, all] = [[data.measured], soFar, data.bound].map((lines) => settledRange(lines));
  const onLossAxis = (value) => loss[0] + ((value - own[0]) / (own[1] - own[0])) * (loss[1] - loss[0]);
  const range = loss && own && all && [Math.min(own[0], all[0]), own[1]];
  new Chart("bound").draw([measured(), ...courses(data.bound, { yaxis: "y2" })], {
    yaxis: { title: { text: "loss" }, range: range?.map(onLossAxis) },
    yaxis2: { ...RIGHT_AXIS, title: { text: "bound" }, range },
  });
}

for (const button of document.querySelectorAll(".command button")) {
  button.addEventListener("click", () => {
    getSelection().selectAllChildren(button.previousElementSibling);
    // navigator.clipboard is missing on a page that a cluster serves over plain HTTP.
    button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
  });
}

drawComparison();
