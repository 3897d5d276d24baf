// The nodes that have positions, coloured by their estimates. A faulty one is a cross.

import { asText, colour, plainLayout } from "./charts.js";

const MOST_LABELS = 40;

export function drawMap(target, nodes, choose) {
  const isSound = nodes.map(({ status }) => status === "ok");
  const marker = {
    color: nodes.map(({ x }) => x),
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
  const layout = { ...plainLayout(), margin: { l: 36, r: 8, t: 20, b: 28 }, xaxis: axis, yaxis: { ...axis, scaleanchor: "x" }, dragmode: false };
  Plotly.react(target, [trace], layout, { displayModeBar: false, responsive: true });
  target.removeAllListeners("plotly_click");
  target.on("plotly_click", ({ points }) => choose(nodes[points[0].pointIndex]));
}
