// The estimate against the truth, in the form that suits the signal.

import { flat } from "./api.js";
import { colour, draw, line } from "./charts.js";

const MOST_MARKERS = 400;

export function drawSignal(element, session, estimate) {
  const x = estimate?.x ? flat(estimate.x) : [];
  const truth = estimate?.truth ? flat(estimate.truth) : null;
  const std = estimate?.std ? flat(estimate.std) : null;
  const dense = session.signal.basis !== "identity" || x.length > MOST_MARKERS;
  const traces = dense ? curves(x, truth, std) : markers(x, truth, std, session.operator.kind !== "select");
  draw(element, traces, { x: session.operator.kind === "select" ? "node" : "entry" });
}

function curves(x, truth, std) {
  const entries = [...x.keys()];
  const edge = (sign) => ({ ...line("95% interval", entries, x.map((v, i) => v + sign * 1.96 * std[i]), 0, { width: 0 }), hoverinfo: "skip" });
  const band = std ? [{ ...edge(-1), showlegend: false }, { ...edge(1), fill: "tonexty", fillcolor: `${colour("series-0")}30` }] : [];
  return [...band, ...(truth ? [line("truth", entries, truth, 1, { dash: "dot" })] : []), line("estimate", entries, x, 0)];
}

function markers(x, truth, std, stems) {
  const faint = Math.max(...x.map(Math.abs)) / 200;
  const shown = [...x.keys()].filter((i) => !stems || Math.abs(x[i]) > faint || truth?.[i]);
  const points = (name, values, marker) => ({ name, x: shown, y: shown.map((i) => values[i]), mode: "markers", marker });
  const estimate = points("estimate", x, { color: colour("series-0"), size: 6 });
  if (std) estimate.error_y = { array: shown.map((i) => 1.96 * std[i]), color: colour("series-0"), thickness: 1, width: 3 };
  const traces = [estimate];
  if (truth) traces.unshift(points("truth", truth, { color: colour("series-1"), size: 11, symbol: "circle-open" }));
  if (stems) {
    const across = [0, x.length - 1, null, ...shown.flatMap((i) => [i, i, null])];
    const up = [0, 0, null, ...shown.flatMap((i) => [0, x[i], null])];
    traces.unshift({ ...line("", across, up, 0, { width: 1 }), showlegend: false, hoverinfo: "skip" });
  }
  return traces;
}
