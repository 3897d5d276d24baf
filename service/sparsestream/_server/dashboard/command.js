// A shell command that sends a session one frame.

const MOST_SPELLED_OUT = 64; // numbers

/** `sample` is the least message that the session takes: a `reading`, or a frame's `fields` and the `shapes` of its arrays. */
export function commandFor(id, { reading, fields, shapes }, needsToken) {
  const address = new URL(`v1/sessions/${id}/${reading ? "readings" : "frames"}`, location.href);
  const token = needsToken ? ' \\\n  -H "Authorization: Bearer $SPARSESTREAM_TOKEN"' : "";
  const curl = `curl -g '${address.href.replaceAll("'", "%27")}'${token} \\\n  -d`;
  if (reading) return `${curl} '${inert(JSON.stringify([reading]))}'`;
  const isShort = Object.values(shapes).every((shape) => shape.reduce((a, b) => a * b) <= MOST_SPELLED_OUT);
  const given = Object.entries(fields).map(([name, value]) => `"${name}": ${JSON.stringify(value)}`);
  const madeUp = Object.entries(shapes).map(([name, shape]) => `"${name}": ${ones(shape, isShort)}`);
  const frame = `{${[...given, ...madeUp].join(", ")}}`;
  return isShort ? `${curl} '${frame}'` : `python3 -c 'import json; print(json.dumps(${frame}))' |\n${curl} @-`;
}

/** A node's name is a user's text. As JSON's escapes, no quote in it can end the shell's, and no control character act. */
const inert = (json) => json.replace(/[^ -&(-~]/g, (letter) => `\\u${letter.charCodeAt(0).toString(16).padStart(4, "0")}`);

/** As JSON, or as Python that makes it. */
const ones = (shape, isShort) =>
  shape.reduceRight((inner, count) => (isShort || count === 1 ? `[${Array(count).fill(inner).join(", ")}]` : `[${inner}] * ${count}`), "1.0");

export async function copy(source, button) {
  getSelection().selectAllChildren(source);
  // The clipboard's own interface is missing on plain HTTP.
  const done = await (navigator.clipboard?.writeText(source.textContent).then(() => true, () => false) ?? document.execCommand("copy"));
  button.textContent = done ? "Copied" : "Selected";
  setTimeout(() => (button.textContent = "Copy"), 2000);
}
