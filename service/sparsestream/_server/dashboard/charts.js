// Plotly, in the page's colours. Series differ in their dashes too, so that colour is never the only cue.

import { element } from "./dom.js";
import { METRICS } from "./words.js";

const COLOURS = 6;
const DASHES = ["", "6 3", "2 2", "8 2 2 2", "12 4"];
const SVG = "http://www.w3.org/2000/svg";

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** Plotly reads tags in a name. */
export const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

export function line(name, x, y, series, style = {}) {
  const dash = DASHES[series % DASHES.length].replace(/\d+/g, "$&px").replaceAll(" ", ",") || "solid";
  const mode = y.filter((value) => value !== null).length === 1 ? "markers" : "lines";
  return { name: asText(name), x, y, mode, line: { color: colour(`series-${series % COLOURS}`), width: 1.6, dash, ...style } };
}

/** The 95% interval around `y`, as two traces. */
export function band(x, y, std, series = 0) {
  const edge = (sign) => line("95% interval", x, y.map((value, i) => value + sign * 1.96 * std[i]), series, { width: 0 });
  const quiet = { hoverinfo: "skip", mode: "lines" };
  return [
    { ...edge(-1), ...quiet, showlegend: false },
    { ...edge(1), ...quiet, fill: "tonexty", fillcolor: `${colour(`series-${series}`)}30` },
  ];
}

export const plainLayout = () => ({
  paper_bgcolor: "transparent",
  plot_bgcolor: "transparent",
  font: { color: colour("muted"), family: "system-ui, sans-serif", size: 12 },
});

/** The outline keeps a stretch of one frame in sight. */
function shade({ from, to, tone }) {
  const line = { color: `${colour(tone)}70`, width: 1 };
  return { type: "rect", layer: "below", x0: from, x1: to, yref: "paper", y0: 0, y1: 1, fillcolor: `${colour(tone)}24`, line };
}

export function draw(target, traces, { x = "", log = false, legend = true, fromZero = false, dates = false, marks = [] } = {}) {
  const axis = { gridcolor: colour("line"), zerolinecolor: colour("line"), automargin: true, exponentformat: "e" };
  const positive = log ? traces.flatMap((trace) => trace.y).filter((value) => value > 0) : [];
  const decades = Math.log10(positive.reduce((a, b) => Math.max(a, b), 0) / positive.reduce((a, b) => Math.min(a, b), Infinity));
  const layout = {
    margin: { l: 48, r: 8, t: legend ? 26 : 10, b: 36 },
    ...plainLayout(),
    shapes: marks.map(shade),
    xaxis: { ...axis, type: dates ? "date" : "linear", title: { text: x, standoff: 6 }, zeroline: false },
    yaxis: {
      ...axis,
      type: log ? "log" : "linear",
      dtick: decades > 1.5 ? Math.ceil(decades / 6) : decades > 0.5 ? "D2" : undefined,
      minorloglabels: "complete",
      rangemode: fromZero ? "tozero" : "normal",
    },
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    showlegend: legend,
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger must still scroll the page
    uirevision: true,
  };
  Plotly.react(target, traces, layout, { displayModeBar: false, responsive: true, showTips: false });
}

/** Sessions' errors on one log axis. Each entry is [label, trend, series]. Returns the chart's title. */
export function drawOverlay(target, entries, legend) {
  const lasts = entries.map(([, { seq }]) => seq.at(-1)).filter((seq) => seq !== undefined);
  const inStep = Math.max(...lasts) - Math.min(...lasts) < 150;
  const traces = entries.map(([label, { seq, values }, series]) =>
    line(label, inStep ? seq : seq.map((each) => each - seq.at(-1)), values, series),
  );
  draw(target, traces, { x: inStep ? "frame" : "frames before the newest", log: true, legend });
  const metrics = new Set(entries.filter(([, { seq }]) => seq.length).map(([, { metric }]) => metric));
  return Object.keys(METRICS).filter((metric) => metrics.has(metric)).map((metric) => METRICS[metric]).join(", or else ") || "Error";
}

/** A plain SVG line, cheap enough for every row of a table. */
export function sparkline(width = 110, height = 22) {
  const svg = document.createElementNS(SVG, "svg");
  const path = svg.appendChild(document.createElementNS(SVG, "path"));
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  const holder = element("span", { className: "sparkline", ariaHidden: true }, svg);
  holder.plot = (values, series = null) => {
    const logs = values.filter((value) => value > 0).map(Math.log10);
    const [low, high] = [Math.min(...logs), Math.max(...logs)];
    const level = (log) => height / 2 - ((height - 4) * (log - (low + high) / 2)) / Math.max(high - low, 0.5);
    const points = logs.map((log, i) => `${((width * i) / Math.max(logs.length - 1, 1)).toFixed(1)},${level(log).toFixed(1)}`);
    path.setAttribute("d", points.length ? `M${points.join("L")}` : "");
    path.style.stroke = series === null ? "var(--muted)" : `var(--series-${series % COLOURS})`;
    path.style.strokeDasharray = series === null ? "" : DASHES[series % DASHES.length];
  };
  return holder;
}

/** A series' line, as a legend shows it. */
export function swatch(series) {
  const sample = sparkline(26, 10);
  sample.classList.add("swatch");
  sample.plot([1, 1], series);
  return sample;
}
