// The server's routes. Paths are relative, so the page also works under a proxy's prefix.

export async function get(path) {
  const response = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(10_000) });
  if (!response.ok) throw new Error((await response.json()).message);
  return response.json();
}

export async function allSessions() {
  const sessions = [];
  for (let after = ""; after !== null; ) {
    const page = await get(`v1/sessions?limit=1000&after=${after}`);
    sessions.push(...page.sessions);
    after = page.next;
  }
  return sessions;
}

/** Calls `show` with the newest estimate, a few times a second. Returns the socket. */
export function watch(session, show) {
  const url = new URL(`v1/sessions/${session.id}/watch?outputs=x,std,truth&max_fps=4`, location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const socket = new WebSocket(url);
  socket.onmessage = (event) => show(JSON.parse(event.data));
  return socket;
}

/** Any array of a reply as a flat list of real numbers: magnitudes, if it is complex. */
export function flat(array) {
  if (Array.isArray(array)) return array.flat(Infinity);
  const imag = array.imag.flat(Infinity);
  return array.real.flat(Infinity).map((real, i) => Math.hypot(real, imag[i]));
}
