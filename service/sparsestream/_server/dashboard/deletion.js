// Deletes sessions, once the user has seen which.

import { isGone, reasonOf, request } from "./api.js";
import { notify } from "./dom.js";
import { algorithmOf, nameOf } from "./words.js";

/** Tries every one, whatever becomes of the others. One that is gone already is no fault. */
export async function deleteAll(ids) {
  const outcomes = await Promise.allSettled(ids.map((id) => request("DELETE", `v1/sessions/${id}`)));
  const faults = outcomes.filter(({ reason }) => reason && !isGone(reason));
  if (faults.length) notify(`${faults.length} of ${ids.length} could not be deleted: ${reasonOf(faults[0].reason)}`);
  return !faults.length;
}

export async function confirmDeletion(sessions) {
  const names = sessions.map((each) => `“${nameOf(each)}”, ${algorithmOf(each)}`);
  if (!confirm(`Delete for good?\n\n${names.join("\n")}`)) return;
  if (await deleteAll(sessions.map(({ id }) => id))) location.hash = "";
}
