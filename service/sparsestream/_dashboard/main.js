// Polls the server, and shows the session that the address names.

import { allSessions } from "./api.js";
import { redrawDetail, showDetail } from "./detail.js";
import { showOverview } from "./overview.js";

const POLL_MS = 500;
const connection = document.getElementById("connection");

async function refresh() {
  let lost = false;
  try {
    const sessions = await allSessions();
    const chosen = sessions.find((session) => `#${session.id}` === location.hash) ?? sessions[0];
    document.getElementById("empty").hidden = sessions.length > 0;
    document.getElementById("overview").hidden = sessions.length === 0;
    showOverview(sessions, chosen);
    await showDetail(chosen);
  } catch {
    lost = true;
  }
  const text = lost ? "Disconnected. Trying again…" : "Connected";
  if (connection.textContent !== text) connection.textContent = text;
  connection.classList.toggle("lost", lost);
}

async function poll() {
  if (!document.hidden) await refresh();
  setTimeout(poll, POLL_MS);
}

document.getElementById("hint").textContent = `sparsestream sensor --url ${location.origin}`;
addEventListener("hashchange", refresh);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redrawDetail);
poll();
