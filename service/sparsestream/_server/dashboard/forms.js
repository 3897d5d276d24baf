// What the dialogs share: a fault is put in the form's own words at its field, and Cancel undoes what was begun.

import { reasonOf } from "./api.js";
import { deleteAll } from "./deletion.js";
import { notify, partsOf } from "./dom.js";

/** What the user must put right, in the field of that name. */
export class Mistake extends Error {
  constructor(field, message) {
    super(message);
    this.field = field;
  }
}

/** `fill` builds the form, and returns what submits it. That returns the `sessions` made, and the `view` to show next. */
export async function openForm(id, fill) {
  const dialog = document.getElementById(id);
  const [form, parts] = [dialog.querySelector("form"), partsOf(dialog)];
  let [submit, isBusy, isCancelled] = [null, false, false];
  try {
    submit = await fill(form, parts);
  } catch (error) {
    return notify(reasonOf(error));
  }
  const clear = () => {
    parts.fault.textContent = "";
    for (const field of form.elements) field.ariaInvalid = null;
  };
  const setBusy = (busy) => (form.querySelector(".primary").ariaDisabled = isBusy = busy); // `disabled` would drop the focus
  clear();
  setBusy(false);
  form.oninput = clear;
  dialog.oncancel = parts.cancel.onclick = () => {
    isCancelled = true;
    dialog.close();
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (isBusy) return;
    setBusy(true);
    try {
      const { sessions, view } = await submit();
      if (isCancelled) return await deleteAll(sessions);
      location.hash = view;
      dialog.close();
    } catch (error) {
      if (isCancelled) return;
      showFault(form, parts.fault, error instanceof Mistake ? error : mistakeOf(form, reasonOf(error)));
    }
    setBusy(false);
  };
  dialog.showModal();
}

const fieldNamed = (form, name) => [...form.elements].find((field) => field.name === name);

/** The server says "signal.shape: expected this, got that". A field is named as the server names it. */
function mistakeOf(form, reason) {
  const [, path = "", expected] = reason.match(/^([\w.]+?)(?:\.\d+)?: expected (.*?), got /s) ?? [];
  const label = fieldNamed(form, path)?.labels[0]?.firstChild.textContent.trim();
  return label ? new Mistake(path, `${label} must be ${expected}`) : new Mistake(null, reason[0].toUpperCase() + reason.slice(1));
}

function showFault(form, target, { field, message }) {
  const input = fieldNamed(form, field);
  target.textContent = `${message}.`;
  if (!input) return target.scrollIntoView({ block: "nearest" });
  input.ariaInvalid = true;
  input.focus();
}
