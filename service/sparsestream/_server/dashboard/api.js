// The server's routes. Paths are relative, so the page also works under a proxy's prefix.

/** The server answered, and said no. */
export class Refusal extends Error {
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

export const reasonOf = (error) => (error instanceof Refusal ? error.message : "The server does not answer");

export const isGone = (error) => error instanceof Refusal && error.code === "not_found";

export async function respond(method, path, body, patience = 120_000) {
  const signal = AbortSignal.timeout(patience);
  const response = await fetch(path, { method, body: JSON.stringify(body), cache: "no-store", signal });
  if (response.status === 401) location.reload(); // the token is gone, so the server will ask for one
  if (!response.ok) throw new Refusal(await response.json());
  return response;
}

export async function request(method, path, body) {
  const response = await respond(method, path, body, method === "GET" ? 10_000 : undefined);
  return response.status === 204 ? null : response.json();
}

export const get = (path) => request("GET", path);

/** Each session with its recent errors, and more of them for those in `overlay`. `only` leaves out the others. */
export async function sessions(overlay, only = false) {
  const found = [];
  for (let after = ""; after !== null; ) {
    const page = await get(`_page/overview?${new URLSearchParams({ overlay, only, after })}`);
    found.push(...page.sessions);
    after = page.next;
  }
  return found;
}

/** The newest estimate as flat arrays of real numbers, or null if its stamp is still `seen`. */
export async function preview(id, seen = "", { band = 0, pixel = 0 } = {}) {
  const { arrays, unit, ...about } = (await get(`_page/sessions/${id}/preview?${new URLSearchParams({ seen, band, pixel })}`)) ?? {};
  if (!arrays) return null;
  for (const [name, text] of Object.entries(arrays)) {
    const letters = atob(text);
    const bytes = new Uint8Array(letters.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
    about[name] = Float64Array.from(new Float32Array(bytes.buffer)).map((value) => value * unit);
  }
  return about;
}
