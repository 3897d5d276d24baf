// The table of sessions. Rows are kept and updated, so that focus and selection survive a refresh.

const rows = new Map();
const figure = (value) => (value === null ? "–" : value !== 0 && (value < 1e-3 || value >= 1e5) ? value.toExponential(2) : String(+value.toPrecision(3)));
const state = ({ metrics }) => (metrics.idle_s === null ? "waiting" : metrics.idle_s < 3 ? "live" : "idle");

export function showOverview(sessions, chosen) {
  const ids = new Set(sessions.map((session) => session.id));
  for (const [id, row] of rows) {
    if (ids.has(id)) continue;
    row.remove();
    rows.delete(id);
  }
  for (const session of sessions) {
    const row = rows.get(session.id) ?? addRow(session);
    const { frames, fps, mse, latency_ms: latency } = session.metrics;
    const texts = [session.algorithm, state(session), frames, fps.toFixed(0), figure(mse), figure(latency.p50), figure(latency.p99)];
    texts.forEach((text, i) => (row.cells[i + 1].textContent = text));
    row.setAttribute("aria-current", session === chosen);
  }
}

function addRow(session) {
  const row = document.getElementById("sessions").insertRow();
  for (const heading of document.querySelectorAll("#overview th")) row.insertCell().className = heading.className;
  const link = Object.assign(document.createElement("a"), { href: `#${session.id}`, textContent: session.name || session.id });
  row.cells[0].append(link);
  row.onclick = () => (location.hash = session.id);
  rows.set(session.id, row);
  return row;
}
