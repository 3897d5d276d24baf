// A network's nodes: a map of those that have positions, and a table of all.

import { asText, colour } from "./charts.js";
import { element, setText } from "./dom.js";

const MOST_ROWS = 200;
const MOST_LABELS = 40;

/** To the digit that its deviation leaves worth showing. */
function withError(x, std) {
  if (x === undefined) return "–";
  const digits = Math.min(Math.max(1 - Math.floor(Math.log10(std || 1)), 0), 6);
  return `${x.toFixed(digits)} ± ${std.toFixed(digits)}`;
}

export function drawNetwork(parts, { time, nodes }, quantities) {
  if (parts.quantity.length !== quantities.length) {
    parts.quantity.replaceChildren(...quantities.map((name) => element("option", { value: name, selected: name === parts.quantity.value }, name)));
  }
  const quantity = parts.quantity.value;
  const date = new Date(1e3 * time);
  setText(parts["network-title"], `${nodes.length} nodes${time === null || Number.isNaN(+date) ? "" : `, at ${date.toLocaleString()}`}`);
  const faultsFirst = nodes.toSorted((a, b) => (a.status === "ok") - (b.status === "ok"));
  const row = ({ name, status, x, std }) =>
    element(
      "tr",
      {},
      element("td", {}, name),
      element("td", { className: status === "ok" ? "" : "fault" }, status),
      element("td", { className: "number" }, Object.hasOwn(x, quantity) ? withError(x[quantity], std[quantity]) : "–"),
    );
  parts.nodes.replaceChildren(...faultsFirst.slice(0, MOST_ROWS).map(row));
  const placed = nodes.filter(({ position, x }) => position && Object.hasOwn(x, quantity));
  parts.map.hidden = !placed.length;
  if (placed.length) drawMap(parts.map, placed, quantity);
}

function drawMap(target, nodes, quantity) {
  const isSound = nodes.map(({ status }) => status === "ok");
  const marker = {
    color: nodes.map(({ x }) => x[quantity]),
    colorscale: "Viridis",
    colorbar: { thickness: 10, outlinewidth: 0 },
    size: nodes.length > MOST_LABELS ? 9 : 18,
    symbol: isSound.map((sound) => (sound ? "circle" : "x")),
    line: { color: isSound.map((sound) => colour(sound ? "muted" : "warning")), width: 1.5 },
  };
  const trace = {
    x: nodes.map(({ position }) => position[0]),
    y: nodes.map(({ position }) => position[1]),
    text: nodes.map(({ name, status }) => asText(status === "ok" ? name : `${name}: ${status}`)),
    mode: nodes.length > MOST_LABELS ? "markers" : "markers+text",
    textposition: "top center",
    hoverinfo: "text",
    cliponaxis: false,
    marker,
  };
  const axis = { gridcolor: colour("line"), zeroline: false };
  const layout = {
    margin: { l: 36, r: 8, t: 20, b: 28 },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { color: colour("muted"), family: "system-ui, sans-serif", size: 12 },
    xaxis: axis,
    yaxis: { ...axis, scaleanchor: "x" },
    dragmode: false,
  };
  Plotly.react(target, [trace], layout, { displayModeBar: false, responsive: true });
}
