// Several sessions side by side, as a race's entrants or as the user ticked them: standings, errors and estimates.

import { get, isGone, preview, reasonOf, request, sessions } from "./api.js";
import { drawOverlay } from "./charts.js";
import { confirmDeletion } from "./deletion.js";
import { element, notify, setText, show } from "./dom.js";
import { drawPictures, isPicture } from "./pictures.js";
import { drawSignal } from "./signal.js";
import { drawStandings, isBound, linkTo } from "./standings.js";
import { counted, labelsOf } from "./words.js";

const TOLD = "It is told the true support, which no real filter knows, so it is not ranked.";

/** The server is its entrants' sender for as long as a race runs. */
export function progressOf(entrants) {
  const { frames } = entrants[0].vitals.race;
  const done = Math.max(...entrants.map(({ next_seq: next }) => next));
  if (done >= frames) return { text: `finished, ${counted(frames, "frame")}` };
  const running = entrants.find(({ connected }) => connected);
  return running ? { running, text: `running, frame ${done} of ${frames}` } : { isCutOff: true, text: `cut off at frame ${done} of ${frames}` };
}

export function race([id], signal) {
  let ids = null;
  const find = async () => {
    ids ??= (await sessions([])).filter(({ vitals }) => vitals.race?.id === id).map((each) => each.id);
    return ids.length ? sessions(ids, true) : [];
  };
  return beside(find, describeRace, signal);
}

export const sideBySide = (ids, signal) => beside(() => sessions(ids, true), (parts, found) => setText(parts.about, `${counted(found.length, "session")}, side by side`), signal);

function describeRace(parts, found) {
  const { running, isCutOff, text } = progressOf(found);
  const deleted = found[0].vitals.race.algorithms.filter((name) => !found.some(({ vitals }) => vitals.race.entrant === name));
  setText(parts.about, `A race · ${text}${deleted.length ? ` · since deleted: ${deleted.join(", ")}` : ""}`);
  setText(parts.delete, "Delete this race");
  parts.about.classList.toggle("fault", Boolean(isCutOff));
  parts.stop.hidden = !running;
  parts.stop.onclick = () => request("POST", `_page/sessions/${running.id}/stop-race`).catch((error) => isGone(error) || notify(reasonOf(error)));
}

/** `find` gives the sessions as they now are, and `describe` fills in the heading. */
function beside(find, describe, signal) {
  let [parts, entrants, algorithms, cast, drawn] = [null, [], null, null, ""];

  async function refresh() {
    algorithms ??= await get("v1/algorithms");
    const found = await find();
    if (signal.aborted) return false;
    // A reset leaves an estimate that must go, so it draws the view afresh too.
    if (cast !== (cast = found.map(({ id, metrics }) => [id, metrics.frames > 0]).join())) {
      parts = show(found.length ? "race" : "missing");
      [entrants, drawn] = [found.length ? open(parts, found, algorithms) : [], ""];
    }
    if (!found.length) return true;
    describe(parts, found);
    entrants.forEach((entrant, k) => (entrant.info = found[k]));
    if (drawn === (drawn = found.map(({ vitals }) => vitals.used).join())) return true;
    setText(parts["overlay-title"], drawOverlay(parts.overlay, entrants.map(({ label, info, series }) => [label, info.trend, series]), false));
    drawStandings(parts, entrants);
    return true;
  }

  async function refreshEstimates() {
    const asked = entrants;
    const estimates = await Promise.all(asked.map(({ info, seen }) => preview(info.id, seen)));
    if (signal.aborted || asked !== entrants) return false;
    if (parts?.truth && estimates[0]?.truth && isPicture(estimates[0])) {
      parts.truth.parentElement.hidden = false;
      drawPictures(parts.truth, estimates[0], ["truth"]);
    }
    estimates.forEach((estimate, k) => {
      if (!estimate) return;
      const { view, info } = Object.assign(entrants[k], { seen: estimate.stamp });
      view.classList.add(...(isPicture(estimate) ? ["pictures"] : ["chart", "low"]));
      if (isPicture(estimate)) drawPictures(view, estimate, ["x", "error"]);
      else drawSignal(view, estimate, info);
    });
    return estimates.length > 0;
  }

  return [[refresh, 500], [refreshEstimates, 150]];
}

function open(parts, found, algorithms) {
  const { stream, labels } = labelsOf(found);
  parts.title.textContent = stream || "Side by side";
  document.title = `${parts.title.textContent} · sparsestream`;
  parts.delete.onclick = () => confirmDeletion(found);
  const card = (view, ...caption) => element("figure", { className: "card" }, element("figcaption", {}, element("span", {}, ...caption)), view);
  if (stream) {
    parts.truth = element("div", { className: "pictures" });
    parts.entrants.append(Object.assign(card(parts.truth, "The scene"), { hidden: true }));
  }
  return found.map((info, series) => {
    const summary = isBound(info) ? TOLD : (algorithms.find(({ name }) => name === info.algorithm)?.summary ?? "");
    const entrant = { info, series, summary, label: labels[series], view: element("div"), seen: "" };
    parts.entrants.append(card(entrant.view, ...linkTo(entrant)));
    return entrant;
  });
}
