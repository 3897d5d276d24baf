// One session: its estimate, error and latency.

import { get, watch } from "./api.js";
import { draw, line } from "./charts.js";
import { drawPictures, isPicture } from "./pictures.js";
import { drawSignal } from "./signal.js";

const FRAMES_SHOWN = 600;
const part = (id) => document.getElementById(id);
let shown = null;

export async function showDetail(session) {
  part("detail").hidden = !session;
  if (shown?.id !== session?.id || shown?.socket.readyState === WebSocket.CLOSED) {
    shown?.socket.close();
    shown = session && open(session);
  }
  if (!session || shown.frames === session.metrics.frames) return;
  const view = shown;
  const history = await get(`v1/sessions/${session.id}/metrics?limit=${FRAMES_SHOWN}`);
  if (!view.estimate && session.metrics.frames) view.show(await get(`v1/sessions/${session.id}/estimate`));
  if (view !== shown) return;
  view.frames = session.metrics.frames;
  drawHistory(history);
}

export function redrawDetail() {
  if (!shown) return;
  shown.frames = null;
  shown.show(shown.estimate);
}

function open(session) {
  part("title").textContent = `${session.name || session.id} · ${session.algorithm}`;
  for (const id of ["signal", "error", "latency"]) part(id).dataset.session = session.id;
  const view = { id: session.id, frames: null, estimate: null };
  const pictured = isPicture(session);
  const [element, drawEstimate] = pictured ? [part("pictures"), drawPictures] : [part("signal"), drawSignal];
  part("pictures").hidden = !pictured;
  part("signal").hidden = pictured;
  view.show = (estimate) => {
    view.estimate = estimate;
    if (view === shown && !document.hidden) drawEstimate(element, session, estimate);
  };
  view.socket = watch(session, view.show);
  drawEstimate(element, session, null);
  return view;
}

function drawHistory(history) {
  const hasTruth = history.mse.some((value) => value !== null);
  const over = (name, column, series) => line(name, history.seq, history[column], series);
  part("error-title").textContent = hasTruth ? "Mean squared error" : "Prediction residual (the frames carry no truth)";
  draw(part("error"), [hasTruth ? over("MSE", "mse", 0) : over("residual", "residual", 0)], { x: "frame", log: true });
  draw(part("latency"), [over("total", "total_ms", 0), over("compute", "compute_ms", 2)], { x: "frame", log: true });
}
