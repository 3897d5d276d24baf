// One session: its verdict, its estimate, its figures, its log, and how to send to it.

import { get, preview, sessions } from "./api.js";
import { channels, drawSpectrum } from "./channels.js";
import { commandFor, copy } from "./command.js";
import { confirmDeletion } from "./deletion.js";
import { setText, show } from "./dom.js";
import { offerDownloads } from "./downloads.js";
import { drawLog, logOf } from "./log.js";
import { drawHistory, drawTiles } from "./metrics.js";
import { drawPictures, isPicture } from "./pictures.js";
import { sensors } from "./sensors.js";
import { drawSignal } from "./signal.js";
import { activityOf, drawVerdict, verdictOf } from "./verdict.js";
import { algorithmOf, counted, nameOf } from "./words.js";

const FRAMES_SHOWN = 600;

export function session([id], signal) {
  let [parts, info, details, history, log, nodes, choice] = [null, null, null, null, [], null, null];
  let [charted, seen] = ["", ""];

  async function refresh() {
    const [found] = await sessions([id], true);
    const stamp = found && [found.metrics.frames, found.vitals.used, found.vitals.refusals.at(-1)?.until].join();
    const isNew = found && !found.damaged && stamp !== charted;
    if (isNew) [details, history] = await Promise.all([get(`_page/sessions/${id}/details`), get(`v1/sessions/${id}/metrics?limit=${FRAMES_SHOWN}`)]);
    if (signal.aborted) return false;
    if (!found && info !== undefined) show("missing");
    info = found;
    parts = found && (parts ?? open());
    if (!found) return true;
    log = logOf(info, details?.warnings ?? []);
    describe(parts, info, details, log);
    drawTiles(parts.tiles, info, history);
    if (isNew && info.metrics.frames) drawHistory(parts, history, log, info);
    if (isNew) nodes.forget(history.time[0]);
    charted = stamp;
    return true;
  }

  function open() {
    const opened = show("session");
    document.title = `${nameOf(info)} · sparsestream`;
    opened.title.textContent = nameOf(info);
    opened.delete.onclick = () => confirmDeletion([info]);
    opened.copy.onclick = () => copy(opened.command, opened.copy);
    opened.socket.textContent = new URL(`v1/sessions/${id}/stream`, location.href).href.replace("http", "ws");
    opened["for-frames"].hidden = opened.estimate.parentElement.hidden = Boolean(info.network);
    opened["for-readings"].hidden = !info.network;
    if (info.vitals.race) Object.assign(opened.race, { href: `#race=${info.vitals.race.id}`, hidden: false });
    nodes = sensors(opened, () => ({ info, details, log }), signal);
    choice = info.signal.channels ? channels(opened, info, () => (seen = "")) : () => ({});
    return opened;
  }

  async function refreshEstimate() {
    if (!info?.metrics.frames || info.network || info.damaged) return false;
    const chosen = choice();
    const estimate = await preview(id, seen, chosen);
    if (!estimate || signal.aborted || !parts) return false;
    seen = JSON.stringify(chosen) === JSON.stringify(choice()) ? estimate.stamp : "";
    setText(parts["estimate-title"], `${estimate.truth ? "Estimate and truth" : "Estimate"}, frame ${estimate.seq}`);
    parts.estimate.classList.add(isPicture(estimate) ? "pictures" : "chart");
    if (isPicture(estimate)) drawPictures(parts.estimate, estimate);
    else drawSignal(parts.estimate, estimate, info);
    drawSpectrum(parts, estimate, info, chosen);
    if (!isPicture(estimate) && info.operator.kind === "select" && !info.signal.channels) nodes.follow(estimate);
    return true;
  }

  return [[refresh, 500], [refreshEstimate, 100], [() => parts && nodes.refresh(), 500]];
}

function describe(parts, info, details, log) {
  const { shape, basis, complex, channels: count } = info.signal;
  const about = info.network
    ? [`a step of ${info.network.step_seconds} s`]
    : [shape.join("×"), count && counted(count, "channel"), complex && "complex", info.operator.kind, basis !== "identity" && basis];
  setText(parts.about, [algorithmOf(info), ...about, activityOf(info)].filter(Boolean).join(" · "));
  drawVerdict(parts.verdict, verdictOf(info, details?.warnings));
  for (const name of ["tiles", "figures", "more-figures"]) parts[name].hidden = !info.metrics.frames || Boolean(info.damaged);
  parts.log.closest("section").hidden = !log.length;
  drawLog(parts.log, log, info);
  offerDownloads(parts, info);
  parts.sending.hidden = !details;
  parts["token-remark"].hidden = document.getElementById("sign-out").hidden;
  if (details) setText(parts.command, commandFor(info.id, details.sample, !parts["token-remark"].hidden));
}
