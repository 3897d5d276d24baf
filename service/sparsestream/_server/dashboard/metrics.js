// A session's figures: the newest as tiles, and the recent ones as charts.

import { draw, line } from "./charts.js";
import { element, list, setText } from "./dom.js";
import { marksOf } from "./log.js";
import { METRICS, figure } from "./words.js";

/** An error is the newest frame's own, so that none outlives the truth that it came from. */
export function drawTiles(target, { metrics, network, vitals }, history) {
  const newest = (column) => figure(vitals.errors[column]);
  const scored = history?.mse.findLastIndex((value) => value !== null) ?? -1;
  const lapse = scored >= 0 && vitals.errors.mse === null ? `no truth after ${history.seq[scored]}` : "";
  const tiles = [
    [network ? "Steps" : "Frames", metrics.frames],
    [network ? "Steps/s" : "Frames/s", metrics.fps < 10 ? +metrics.fps.toFixed(1) : metrics.fps.toFixed(0)],
    [METRICS.expected_mse, newest("expected_mse"), vitals.checks_itself ? "" : "it does not check itself"],
    scored >= 0 && [METRICS.mse, newest("mse"), lapse],
    scored >= 0 && ["True NMSE", newest("nmse")],
    ["p50 ms", figure(metrics.latency_ms.p50)],
    ["p99 ms", figure(metrics.latency_ms.p99)],
  ];
  list(target, tiles.filter(Boolean), ([name]) => name, ([name]) => {
    const [value, remark] = [element("dd"), element("dd", { className: "remark" })];
    const update = ([, now, about = ""]) => [setText(value, now), setText(remark, about)];
    return Object.assign(element("div", { className: "card" }, element("dt", {}, name), value, remark), { update });
  });
}

export function drawHistory(parts, history, log, { network }) {
  const x = network ? "step" : "frame";
  const has = (column) => history[column].some((value) => value !== null);
  const over = (name, column, series, style) => line(name, history.seq, history[column], series, style);
  const errors = ["expected_mse", "mse"].flatMap((column, series) => (has(column) ? [over(METRICS[column], column, series)] : []));
  const remark = has("mse") || network ? "" : " (the frames carry no truth)";
  setText(parts["error-title"], errors.length ? `Error${remark}` : "Prediction residual, which does not tell a good estimate from a lost one");
  draw(parts.error, errors.length ? errors : [over(METRICS.residual, "residual", 0)], { x, log: true, marks: marksOf(log, history.seq[0]) });

  const stages = Object.keys(history).filter((column) => column.endsWith("_ms") && has(column));
  stages.sort((a, b) => (b === "total_ms") - (a === "total_ms"));
  const traces = stages.map((column, k) => over(column.slice(0, -3), column, k, { width: 1.1 }));
  draw(parts.latency, traces, { x, log: true });
  parts.stages.replaceChildren(...traces.map(stageRow));

  for (const column of ["support_size", "ess"]) {
    parts[column].parentElement.hidden = !has(column);
    const style = { shape: column === "ess" ? "linear" : "hv" };
    if (has(column)) draw(parts[column], [over(column, column, 0, style)], { x, legend: false, fromZero: true });
  }
}

function stageRow({ name, y }) {
  const ordered = Float64Array.from(y.filter((value) => value !== null)).sort();
  const cell = (share) => element("td", { className: "number" }, ordered[Math.ceil(share * ordered.length) - 1].toFixed(2));
  return element("tr", {}, element("td", {}, name), cell(0.5), cell(0.99));
}
