// What every chart has: line styles, a legend, zoom by mouse or finger, and a picture to save.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);

// Seven colours (most are Okabe and Ito's), six dashes and four widths: 168 lines before a style comes again.
const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#B87A00", "#5B4FC4", "#535C66"];
const DASHES = [[], [9, 4], [2, 3], [11, 3, 2, 3], [5, 5], [15, 4]];
const WIDTHS = [2, 1, 3, 1.5];
const FONT = { family: "system-ui, sans-serif", size: 12, color: "#1b1f24" };
const CONFIG = { responsive: true, displayModeBar: false, showTips: false, doubleClick: false };
const SHORTEST_SWIPE = 24; // pixels; anything shorter is a tap

// Plotly reads a name as HTML.
const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const wrapped = (name) => (name.match(/.{1,36}(?:\s|$)|.{1,36}/gsu) ?? []).map(asText).join("<br>");

function lineStyle(index) {
  const dash = DASHES[index % DASHES.length].map((length) => `${length}px`).join(",") || "solid";
  const round = Math.floor(index / (COLOURS.length * DASHES.length));
  return { color: COLOURS[index % COLOURS.length], dash, width: WIDTHS[round % WIDTHS.length] };
}

function swatch({ color, dash, width }) {
  const dashes = dash === "solid" ? "none" : dash;
  return `<svg><path d="M0 5H40" stroke="${color}" stroke-width="${width + 0.5}" stroke-dasharray="${dashes}"/></svg>`;
}

// `key` is shared by all that stands for one thing: its lines, its legend entries and its row.
function trace({ x, y }, label, key, line, more = {}) {
  const hovertemplate = "%{fullData.name}<br>step %{x:,}: <b>%{y:.5~g}</b><extra></extra>";
  return { x, y, name: wrapped(label), meta: { label, key }, uid: key, mode: "lines", line, hovertemplate, ...more };
}

function padded(low, high, share = 0.06) {
  return high > low ? [low - share * (high - low), high + share * (high - low)] : undefined;
}

// The first steps of a run, or one spike, would set the scale and flatten all the rest.
function settledRange(lines, isIn = (step, last) => step >= 0.1 * last) {
  const late = ({ x, y }) => y.filter((value, i) => value !== null && isIn(x[i], x.at(-1)));
  const values = Float64Array.from(lines.flatMap(late)).sort();
  return padded(values[0], values[Math.floor(0.99 * values.length)]);
}

// Pick out all that has this key, and fade the other lines of the charts that it is in.
function pickOut(key) {
  document.querySelectorAll(".picked, .faded").forEach((each) => each.classList.remove("picked", "faded"));
  if (!key) return;
  for (const each of document.querySelectorAll(`[data-key="${key}"], .trace${key}, [class*="trace${key}-"]`)) {
    each.classList.add("picked");
    each.closest(".chart")?.classList.add("faded");
    const list = each.closest("ul");
    if (list && !each.hidden && !list.matches(":hover, :focus-within")) scrollInside(list, each);
  }
}

function scrollInside(list, item) {
  const [top, bottom] = [item.offsetTop, item.offsetTop + item.offsetHeight - list.clientHeight];
  list.scrollTop = Math.min(top, Math.max(bottom, list.scrollTop));
}

for (const type of ["pointerover", "focusin"]) {
  document.addEventListener(type, ({ target, relatedTarget }) => {
    // Within a chart, Plotly's hover decides.
    if (!target.closest(".chart")?.contains(relatedTarget)) pickOut(target.closest("[data-key]")?.dataset.key);
  });
}

class Chart {
  zoom = {}; // what the user chose for each axis; it outlasts a change of lines

  constructor(id) {
    this.plot = byId(id);
    this.legend = byId(`${id}-legend`);
  }

  // A chart that the page does not have draws nothing.
  draw(traces, layout) {
    if (!this.plot) return;
    const isNew = !this.traces;
    Object.assign(this, { traces, layout });
    this.render();
    this.drawLegend();
    if (isNew) this.listen();
  }

  fullLayout() {
    const { xaxis, yaxis, ...more } = this.layout;
    const axis = { gridcolor: "#e9edf1", zeroline: false, automargin: true, exponentformat: "e" };
    const layout = {
      margin: { l: 44, r: 16, t: 8, b: 48 },
      font: FONT,
      showlegend: false,
      hovermode: "closest",
      hoverdistance: 60,
      xaxis: { ...axis, title: { text: "step" }, exponentformat: "SI", ...xaxis },
      yaxis: { ...axis, ...yaxis },
      ...more,
    };
    for (const name in this.zoom) layout[name] = { ...layout[name], ...this.zoom[name] };
    return structuredClone(layout); // Plotly writes into it
  }

  render() {
    Plotly.react(this.plot, this.traces, this.fullLayout(), CONFIG);
  }

  setZoom(zoom) {
    this.zoom = zoom;
    this.render();
  }

  drawLegend() {
    const entries = this.traces.filter(({ meta }) => meta?.label);
    this.legend.replaceChildren(
      ...entries.map(({ meta, line }) => {
        const item = document.createElement("li");
        item.dataset.key = meta.key;
        item.innerHTML = `${swatch(line)}<span><b></b></span>`;
        const number = meta.key.match(/^run(\d+)$/)?.[1] ?? "";
        item.querySelector("b").append(number);
        item.lastChild.append(meta.label.slice(number.length));
        return item;
      }),
    );
  }

  listen() {
    const { plot } = this;
    const axes = () => ["xaxis", "yaxis", "yaxis2"].filter((name) => plot.layout[name]);
    plot.on("plotly_hover", ({ points }) => pickOut(points[0].data.meta?.key));
    plot.on("plotly_unhover", () => plot.matches(":hover") && pickOut()); // else a row may have taken over
    plot.on("plotly_doubleclick", () => setTimeout(() => this.setZoom({})));
    plot.on("plotly_relayout", (changes) => {
      for (const name of axes()) {
        const moved = Object.keys(changes).some((key) => key.startsWith(`${name}.range`));
        if (moved) this.zoom[name] = { range: [...plot.layout[name].range] };
      }
    });
    const actions = {
      reset: () => this.setZoom({}),
      all: () => this.setZoom(Object.fromEntries(axes().map((name) => [name, { range: undefined }]))),
      png: () => this.savePicture(),
    };
    for (const button of plot.closest("figure").querySelectorAll("button")) {
      button.addEventListener("click", actions[button.value]);
    }
    this.listenToFingers();
  }

  // Plotly never sees a finger, so it cannot hold the page. A tap reads a value, and a sideways swipe zooms.
  listenToFingers() {
    const { plot } = this;
    let from;
    const mark = (left, right) => {
      const edge = plot.getBoundingClientRect().left;
      plot.style.setProperty("--from", `${Math.min(left, right) - edge}px`);
      plot.style.setProperty("--width", `${Math.abs(right - left)}px`);
    };
    const onFinger = (type, act) =>
      plot.addEventListener(type, (event) => event.pointerType === "touch" && event.isPrimary && act(event));
    plot.addEventListener("touchstart", (event) => event.stopPropagation(), { capture: true, passive: true });
    plot.addEventListener("touchend", (event) => event.cancelable && event.preventDefault()); // no mouse click
    onFinger("pointerdown", ({ clientX }) => (from = clientX));
    document.addEventListener("pointerdown", ({ target }) => {
      if (!plot.contains(target) && plot.querySelector(".hovertext")) Plotly.Fx.unhover(plot); // no finger "leaves"
    });
    onFinger("pointermove", ({ clientX }) => mark(from, clientX));
    onFinger("pointercancel", () => mark(0, 0));
    onFinger("pointerup", ({ clientX, clientY }) => {
      mark(0, 0);
      const area = plot.querySelector(".nsewdrag");
      if (Math.abs(clientX - from) >= SHORTEST_SWIPE) this.zoomTo([from, clientX], area.getBoundingClientRect());
      else area.dispatchEvent(new MouseEvent("mousemove", { clientX, clientY, bubbles: true }));
    });
  }

  zoomTo(pixels, { left, width }) {
    const { xaxis, yaxis2 } = this.plot.layout;
    const [first, last] = xaxis.range;
    const range = pixels.map((x) => first + ((x - left) / width) * (last - first)).sort((a, b) => a - b);
    const [low, high] = xaxis.type === "log" ? range.map((x) => 10 ** x) : range;
    const values = !yaxis2 && settledRange(this.traces, (x) => low <= x && x <= high);
    this.setZoom({ xaxis: { range }, ...(values && { yaxis: { range: values } }) });
  }

  // The page's legend is HTML, so the picture gets Plotly's, and the height that it needs.
  savePicture() {
    const title = this.plot.closest("figure").querySelector("h3").textContent;
    const lines = this.traces.map((each) => {
      const label = each.meta?.label;
      return { ...each, name: asText(label ?? ""), showlegend: Boolean(label) };
    });
    const labels = this.traces.flatMap(({ meta }) => meta?.label ?? []);
    const layout = {
      ...this.fullLayout(),
      title: { text: title, x: 0.01 },
      margin: { l: 60, r: 20, t: 44, b: 50 },
      showlegend: true,
      legend: { x: this.layout.yaxis2 ? 1.08 : 1.02, itemwidth: 44, traceorder: "normal" },
    };
    const width = 1000 + 7 * Math.max(0, ...labels.map((label) => label.length));
    const size = { width, height: Math.max(560, 120 + 20 * labels.length) };
    return Plotly.downloadImage({ data: lines, layout }, { format: "png", filename: title, ...size });
  }
}
