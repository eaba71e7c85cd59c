// What every chart has: line styles, a legend, a tooltip, zoom by mouse or finger, and a picture to save.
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
const MOST_LABELS = 10; // in a tooltip; more runs are given by their numbers

// Plotly reads a name as HTML.
const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const element = (tag, text = "") => Object.assign(document.createElement(tag), { textContent: text });

// The data is already rounded, so these only spell it as the rest of the page does.
const lossText = (loss) => loss.toFixed(4);
const lrText = (lr) => (lr && lr < 0.1 ? lr.toExponential() : String(lr));
const stepText = (step) => `step ${step.toLocaleString("en")}`;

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
  return { x, y, name: asText(label), meta: { label, key }, uid: key, mode: "lines", line, ...more };
}

const nearest = (items, distance) => items.reduce((a, b) => (distance(b) < distance(a) ? b : a));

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
    // Within a chart, the tooltip decides.
    if (!target.closest(".chart")?.contains(relatedTarget)) pickOut(target.closest("[data-key]")?.dataset.key);
  });
}

function hideTooltip() {
  byId("tooltip").hidden = true;
  document.querySelectorAll(".chart").forEach((plot) => plot.style.removeProperty("--width"));
}

for (const type of ["pointerdown", "scroll"]) document.addEventListener(type, hideTooltip); // no finger "leaves"

class Chart {
  zoom = {}; // what the user chose for each axis; it outlasts a change of lines while any is in view

  constructor(id) {
    this.plot = byId(id);
    this.legend = byId(`${id}-legend`);
  }

  // A chart that the page does not have draws nothing.
  draw(traces, layout, { xText = stepText, yText = lossText } = {}) {
    if (!this.plot) return;
    const [isNew, hasNewAxis] = [!this.traces, xText !== this.xText];
    Object.assign(this, { traces, layout, xText, yText });
    if (hasNewAxis) this.zoom = {};
    this.render();
    if (Object.keys(this.zoom).length && !traces.some((each) => this.isInView(each))) this.setZoom({});
    this.drawLegend();
    if (isNew) this.listen();
  }

  // From the values of a trace to the pixels of the window.
  scales(each = {}) {
    const { left, bottom, width, height } = this.plot.querySelector(".nsewdrag").getBoundingClientRect();
    const scale = ({ type, range: [from, to] }, start, length) => (value) =>
      start + (length * ((type === "log" ? Math.log10(value) : value) - from)) / (to - from);
    const { xaxis, yaxis, yaxis2 } = this.plot.layout;
    return [scale(xaxis, left, width), scale(each.yaxis ? yaxis2 : yaxis, bottom, -height)];
  }

  // A close zoom may show only the stretch between two points.
  isInView(each) {
    const { left, right, top, bottom } = this.plot.querySelector(".nsewdrag").getBoundingClientRect();
    const [across, down] = this.scales(each);
    const meets = (pixels, low, high) => Math.min(...pixels) <= high && Math.max(...pixels) >= low;
    return each.x.some((_, i) => {
      const [xs, ys] = [each.x.slice(i, i + 2), each.y.slice(i, i + 2)];
      return !ys.includes(null) && meets(xs.map(across), left + 1, right - 1) && meets(ys.map(down), top, bottom);
    });
  }

  // Each line's point at the step under the pointer, highest first. An end within `reach` pixels attracts it.
  pointsAt(pixel, reach) {
    const [across] = this.scales();
    const away = (x) => Math.abs(across(x) - pixel);
    const lines = this.traces.filter(({ x, hoverinfo }) => x.length && hoverinfo !== "skip");
    if (!lines.length) return {};
    const end = nearest(lines.map(({ x }) => x.at(-1)), away);
    const at = away(end) <= reach ? end : nearest(lines.flatMap(({ x }) => x), away);
    const points = lines.flatMap((each) => {
      const all = [...each.x.keys()];
      const closest = nearest(all, (i) => Math.abs(each.x[i] - at));
      const passes = (each.x[0] <= at && at <= each.x.at(-1)) || Math.abs(across(each.x[closest]) - across(at)) <= reach;
      const found = each.mode === "markers" ? all.filter((i) => each.x[i] === at) : passes ? [closest] : [];
      return found.map((i) => ({ each, x: each.x[i], y: each.y[i], step: each.steps?.[i] }));
    });
    return { at, points: points.sort((a, b) => (b.y ?? Infinity) - (a.y ?? Infinity)) };
  }

  showTooltip({ clientX, clientY }, reach) {
    const { at, points } = this.pointsAt(clientX, reach);
    if (!points) return;
    const list = element("ul");
    list.className = points.length > MOST_LABELS ? "many" : "";
    for (const { each, x, y, step } of points) {
      const { key, label, note } = each.meta;
      const item = list.appendChild(element("li"));
      const place = [x !== at && this.xText(x), step !== undefined && stepText(step)].filter(Boolean);
      item.dataset.key = key;
      item.innerHTML = swatch(each.line);
      item.append(element("span", (list.className && key.match(/^run(\d+)$/)?.[1]) || (note ?? label)));
      if (!list.className) item.append(element("small", place.join(", ")));
      else if (x !== at) item.append("~");
      item.append(element("b", y === null ? "NaN" : this.yText(y)));
    }
    const tooltip = byId("tooltip");
    tooltip.replaceChildren(element("b", this.xText(at)), list);
    if (list.className && points.some(({ x }) => x !== at)) tooltip.append(element("small", "~ at the nearest point"));
    tooltip.hidden = false;
    const { offsetWidth: width, offsetHeight: height } = tooltip;
    tooltip.style.setProperty("--left", `${Math.max(0, clientX > innerWidth / 2 ? clientX - width - 24 : clientX + 24)}px`);
    tooltip.style.setProperty("--top", `${Math.max(0, Math.min(clientY - height / 2, innerHeight - height))}px`);
    this.mark(this.scales()[0](at) - 1, this.scales()[0](at) + 1);
    const away = ({ each, y }) => Math.abs(this.scales(each)[1](y) - clientY);
    const closest = nearest(points, away);
    pickOut(away(closest) <= 10 && closest.each.meta.key);
  }

  mark(left, right) {
    this.plot.style.setProperty("--from", `${Math.min(left, right) - this.plot.getBoundingClientRect().left}px`);
    this.plot.style.setProperty("--width", `${Math.abs(right - left)}px`);
  }

  fullLayout() {
    const { xaxis, yaxis, ...more } = this.layout;
    const axis = { gridcolor: "#e9edf1", zeroline: false, automargin: true, exponentformat: "e" };
    const layout = {
      margin: { l: 44, r: 16, t: 8, b: 48 },
      font: FONT,
      showlegend: false,
      hovermode: false,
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
    plot.addEventListener("pointermove", (event) => event.pointerType !== "touch" && this.showTooltip(event, 4));
    plot.addEventListener("pointerleave", ({ pointerType }) => pointerType !== "touch" && hideTooltip());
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

  // Plotly never sees a finger, so it cannot hold the page. A tap reads the lines, and a sideways swipe zooms.
  listenToFingers() {
    const { plot } = this;
    let from;
    const onFinger = (type, act) =>
      plot.addEventListener(type, (event) => event.pointerType === "touch" && event.isPrimary && act(event));
    plot.addEventListener("touchstart", (event) => event.stopPropagation(), { capture: true, passive: true });
    plot.addEventListener("touchend", (event) => event.cancelable && event.preventDefault()); // no mouse click
    onFinger("pointerdown", ({ clientX }) => (from = clientX));
    onFinger("pointermove", ({ clientX }) => this.mark(from, clientX));
    onFinger("pointercancel", hideTooltip);
    onFinger("pointerup", (event) => {
      hideTooltip();
      if (Math.abs(event.clientX - from) < SHORTEST_SWIPE) this.showTooltip(event, 12);
      else this.zoomTo([from, event.clientX], plot.querySelector(".nsewdrag").getBoundingClientRect());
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
    const lines = this.traces.map((each) => ({ ...each, showlegend: Boolean(each.meta.label) }));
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
