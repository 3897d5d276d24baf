// Files that are named after their session, and say which frames they hold.

import { reasonOf, respond } from "./api.js";
import { element, notify, setText } from "./dom.js";
import { nameOf } from "./words.js";

const METRICS_KEPT = 2048; // frames

export function offerDownloads(parts, info) {
  const stem = `${nameOf(info).replace(/[^\p{L}\p{N}]+/gu, "-").slice(0, 60)}-${info.algorithm}`.replace(/-+/g, "-").replace(/^-/, "");
  const isCut = info.metrics.frames > METRICS_KEPT;
  const kind = info.network ? "estimates" : "estimate";
  const offer = (button, label, route, form, suffix = "") => {
    setText(button, label);
    button.hidden = !info.metrics.frames || Boolean(info.damaged) || (route === "estimates" && !info.keep);
    button.onclick = () => save(`v1/sessions/${info.id}/${route}?format=${form}`, `${stem}-${route}${suffix}`, form);
  };
  offer(parts["metrics-csv"], `Metrics CSV${isCut ? ` (last ${METRICS_KEPT} frames)` : ""}`, "metrics", "csv", isCut ? `-last-${METRICS_KEPT}` : "");
  for (const form of ["csv", "npz"]) offer(parts[`estimate-${form}`], `${info.network ? "Estimates" : "Estimate"} ${form.toUpperCase()}`, kind, form);
}

/** A link would get the server's name for the file. Kept estimates that fill several pages make a file of each. */
async function save(path, stem, form) {
  try {
    for (let from = ""; from !== null; ) {
      const response = await respond("GET", from ? `${path}&from=${from}` : path);
      const seq = from ? `-from-${from}` : (response.headers.get("content-disposition").match(/-\d+(?=\.)/)?.[0] ?? "");
      const href = URL.createObjectURL(await response.blob());
      element("a", { href, download: `${stem}${seq}.${form}` }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
      from = response.headers.get("x-next");
    }
  } catch (error) {
    notify(reasonOf(error));
  }
}
