// One session: its estimate, error and latency.

import { get, preview, sessions } from "./api.js";
import { band, draw, line } from "./charts.js";
import { element, figure, nameOf, setText, show, stateOf } from "./dom.js";
import { confirmDeletion } from "./forms.js";
import { drawNetwork } from "./network.js";
import { drawPictures } from "./pictures.js";
import { drawSignal } from "./signal.js";

const FRAMES_SHOWN = 600;

export function session([id], signal) {
  let [parts, info, charted, outlook, seen] = [null, null, null, null, -1];
  const recent = [];

  async function refresh() {
    const [found] = await sessions([id], true);
    const history = found?.metrics.frames && !found.damaged && found.metrics.frames !== charted && (await get(`v1/sessions/${id}/metrics?limit=${FRAMES_SHOWN}`));
    if (signal.aborted) return false;
    if (!found && (parts || info === null)) show("missing");
    [info, parts] = [found, found && (parts ?? open(found, () => drawSeries(parts, recent, outlook)))];
    if (found) describe(parts, found);
    if (history) drawHistory(parts, history);
    charted = found?.metrics.frames;
    return true;
  }

  async function refreshEstimate() {
    const estimate = info?.metrics.frames && !info.network && (await preview(id, seen));
    if (!estimate || signal.aborted || !parts) return false;
    if (estimate.seq < seen) recent.length = 0;
    seen = estimate.seq;
    const isPicture = estimate.shape.length === 2;
    setText(parts["estimate-title"], `${estimate.truth ? "Estimate and truth" : "Estimate"}, frame ${seen}`);
    parts.estimate.classList.add(isPicture ? "pictures" : "chart");
    (isPicture ? drawPictures : drawSignal)(parts.estimate, estimate, info);
    parts["series-card"].hidden = isPicture || info.operator.kind !== "select";
    if (parts["series-card"].hidden) return true;
    recent.splice(0, recent.push(estimate) - FRAMES_SHOWN);
    drawSeries(parts, recent, outlook);
    return true;
  }

  async function refreshOutlook() {
    const node = parts?.node.valueAsNumber;
    if (!recent.length || !Number.isInteger(node) || node < 0 || (outlook?.node === node && outlook.from === seen)) return false;
    const asked = { node, from: seen };
    outlook = { ...(await get(`_page/sessions/${id}/outlook?node=${node}`)), ...asked };
    if (parts && !signal.aborted) drawSeries(parts, recent, outlook);
    return true;
  }

  async function refreshNetwork() {
    const now = info?.network && !info.damaged && (await get(`_page/sessions/${id}/nodes`));
    if (!now || signal.aborted || !parts) return false;
    drawNetwork(parts, now, info.network.quantities);
    return true;
  }

  return [[refresh, 500], [refreshNetwork, 1000], [refreshEstimate, 100], [refreshOutlook, 500]];
}

function open(info, onNode) {
  const parts = show("session");
  const path = `v1/sessions/${info.id}`;
  document.title = `${nameOf(info)} · sparsestream`;
  parts.title.textContent = nameOf(info);
  parts["metrics-csv"].href = `${path}/metrics?format=csv`;
  parts["estimate-csv"].href = `${path}/estimate?format=csv`;
  parts["estimate-npz"].href = `${path}/estimate?format=npz`;
  parts.delete.onclick = () => confirmDeletion([info]);
  parts.node.max = info.signal.shape.reduce((a, b) => a * b) - 1;
  parts.node.oninput = onNode;
  const address = new URL(path, location.href).href;
  const frame = info.operator.kind === "select" ? '{"y": [20.1], "rows": [0]}' : '{"y": [...]}';
  parts.hint.textContent = `${address.replace("http", "ws")}/stream\n\ncurl ${address}/frames -d '${frame}'`;
  if (info.network) {
    parts.network.hidden = false;
    parts.estimate.parentElement.hidden = true;
    parts["estimate-csv"].href = `${path}/estimates?format=csv`;
    parts["estimate-npz"].href = `${path}/estimates?format=npz`;
    parts.waiting.firstElementChild.textContent = "Waiting for the first reading";
    parts.hint.previousElementSibling.textContent = "Send readings from a broker with sparsestream mqtt, or over HTTP:";
    parts.hint.textContent = `curl ${address}/readings -d '[{"node": "hall", "values": {"temperature": 20.5}}]'`;
  }
  return parts;
}

function describe(parts, info) {
  const { frames, fps, mse, nmse, residual, latency_ms: latency } = info.metrics;
  const { shape, basis, complex } = info.signal;
  const about = info.network ? [info.algorithm, `a step of ${info.network.step_seconds} s`] : [info.algorithm, `${shape.join("×")}${complex ? ", complex" : ""}`, info.operator.kind, basis !== "identity" && basis];
  setText(parts.about, [...about, stateOf(info), info.damaged].filter(Boolean).join(" · "));
  setText(parts.warnings, info.warnings.map(({ message }) => `▲ ${message}.`).join("\n"));
  parts.waiting.hidden = frames > 0 || info.network?.quantities.length > 0;
  for (const name of ["body", "metrics-csv", "estimate-csv", "estimate-npz"]) parts[name].hidden = frames === 0;
  const errors = mse === null ? { "Mean residual": figure(residual) } : { "Mean MSE": figure(mse), "Mean NMSE": figure(nmse) };
  const tiles = Object.entries({ Frames: frames, "Frames/s": fps.toFixed(0), ...errors, "p50 ms": figure(latency.p50), "p99 ms": figure(latency.p99) });
  if (parts.tiles.children.length !== tiles.length) {
    parts.tiles.replaceChildren(...tiles.map(([name]) => element("div", { className: "card" }, element("dt", {}, name), element("dd"))));
  }
  tiles.forEach(([, value], i) => setText(parts.tiles.children[i].lastChild, value));
}

function drawHistory(parts, history) {
  const has = (column) => history[column].some((value) => value !== null);
  const over = (name, column, series, style) => line(name, history.seq, history[column], series, style);
  setText(parts["error-title"], has("mse") ? "Error" : "Prediction residual (the frames carry no truth)");
  const errors = has("mse") ? [over("MSE", "mse", 0), over("NMSE", "nmse", 1)] : [over("residual", "residual", 0)];
  draw(parts.error, errors, { x: "frame", log: true });

  const stages = Object.keys(history).filter((column) => column.endsWith("_ms") && has(column));
  stages.sort((a, b) => (b === "total_ms") - (a === "total_ms"));
  const traces = stages.map((column, k) => over(column.slice(0, -3), column, k, { width: 1.1 }));
  draw(parts.latency, traces, { x: "frame", log: true });
  parts.stages.replaceChildren(...traces.map(stageRow));

  for (const column of ["support_size", "ess"]) {
    parts[column].parentElement.hidden = !has(column);
    const style = { shape: column === "ess" ? "linear" : "hv" };
    if (has(column)) draw(parts[column], [over(column, column, 0, style)], { x: "frame", legend: false, fromZero: true });
  }
}

function stageRow({ name, y }) {
  const ordered = Float64Array.from(y.filter((value) => value !== null)).sort();
  const cell = (share) => element("td", { className: "number" }, ordered[Math.ceil(share * ordered.length) - 1].toFixed(2));
  return element("tr", {}, element("td", {}, name), cell(0.5), cell(0.99));
}

/** From the estimates that this page has seen, and the forecast. */
function drawSeries(parts, recent, outlook) {
  const seqs = recent.map(({ seq }) => seq);
  const of = (name) => recent.map((estimate) => estimate[name]?.[Math.floor(parts.node.valueAsNumber / estimate.stride)] ?? null);
  const { std, truth } = recent.at(-1);
  const traces = [...(std ? band(seqs, of("x"), of("std")) : []), ...(truth ? [line("truth", seqs, of("truth"), 1)] : [])];
  if (outlook?.node === parts.node.valueAsNumber && outlook.seq?.length) {
    if (outlook.std.length) traces.push(...band(outlook.seq, outlook.x, outlook.std, 2).map((trace) => ({ ...trace, showlegend: false })));
    traces.push(line("forecast", outlook.seq, outlook.x, 2));
  }
  draw(parts.series, [...traces, line("estimate", seqs, of("x"), 0)], { x: "frame" });
}
