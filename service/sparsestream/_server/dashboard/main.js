// Shows the view that the address names, and keeps it fresh for as long as the server answers.

import { get, isGone, reasonOf } from "./api.js";
import { notify, setText } from "./dom.js";
import { openRaceForm } from "./new-race.js";
import { openSessionForm } from "./new-session.js";
import { overview } from "./overview.js";
import { race, sideBySide } from "./race.js";
import { session } from "./session.js";

const RETRY_MS = 1000;
const VIEWS = { "#race": race, "#compare": sideBySide };
let leave = new AbortController();

/** Runs `job` every `period` ms until the view is left. A slow job is given as long again to rest. */
async function repeat(job, period, signal) {
  while (!signal.aborted) {
    const began = performance.now();
    let rest = period;
    try {
      if (!document.hidden && (await job())) showConnection(null);
      rest = Math.max(period - (performance.now() - began), Math.min(performance.now() - began, RETRY_MS));
    } catch (error) {
      if (!isGone(error)) showConnection(error);
      rest = RETRY_MS;
    }
    await new Promise((resolve) => setTimeout(resolve, rest));
  }
}

function showConnection(fault) {
  setText(document.getElementById("connection"), fault ? "Disconnected" : "Connected");
  if (Boolean(fault) === document.body.classList.contains("lost")) return;
  document.body.classList.toggle("lost", Boolean(fault));
  notify(fault && `${reasonOf(fault)}. Trying again…`);
}

function route() {
  leave.abort();
  const { signal } = (leave = new AbortController());
  const ids = location.hash.match(/[0-9a-f]{12,}/g) ?? [];
  const view = ids.length ? (VIEWS[location.hash.split("=")[0]] ?? session) : overview;
  if (!document.body.classList.contains("lost")) notify("");
  // A view is a list of [job, period]. A job returns true if it heard from the server.
  for (const [job, period] of view(ids, signal)) repeat(job, period, signal);
}

/** The page offers no change until it knows that the caller may make one. */
async function showCaller() {
  const caller = await get("_page/caller");
  document.body.classList.toggle("read-only", caller?.role === "read");
  document.getElementById("sign-out").hidden = !caller;
  if (caller) setText(document.getElementById("caller"), `${caller.team ?? "All teams"}${caller.role === "read" ? ", read-only" : ""}`);
  return true;
}

history.scrollRestoration = "manual"; // the list finds its own place, once it has its rows
repeat(showCaller, 5000, new AbortController().signal);
document.getElementById("new-race").onclick = openRaceForm;
document.getElementById("new-session").onclick = openSessionForm;
addEventListener("hashchange", () => {
  route();
  document.querySelector("main").focus({ preventScroll: true });
});
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", route);
route();
