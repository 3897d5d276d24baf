// The form that makes a session.

import { get, request } from "./api.js";
import { Mistake, openForm } from "./forms.js";
import { fieldsOf } from "./schema.js";

export const openSessionForm = () =>
  openForm("session-dialog", async (form, parts) => {
    const algorithms = await get("v1/algorithms");
    const { title, algorithm, overflow, "operator.kind": operator, "operator.phases": phases } = form.elements;
    const { "signal.shape": shape, "signal.basis": basis, "signal.channels": channels } = form.elements;
    let params;
    algorithm.onchange = () => {
      const chosen = algorithms.find(({ name }) => name === algorithm.value);
      params = fieldsOf(chosen.params);
      parts.legend.textContent = `Parameters of ${chosen.name}`;
      parts.summary.textContent = chosen.summary;
      parts.params.replaceChildren(...params.labels);
    };
    operator.onchange = () => {
      const serving = algorithms.filter(({ operators }) => operators.includes(operator.value));
      const was = algorithm.value;
      algorithm.replaceChildren(...serving.map(({ name }) => new Option(name, name, false, name === was)));
      algorithm.onchange();
      phases.parentElement.hidden = operator.value !== "sinusoid";
    };
    operator.onchange();

    return async () => {
      const stated = [...parts.model.elements].filter(({ value }) => value !== "");
      const { id } = await request("POST", "v1/sessions", {
        name: title.value.trim(),
        algorithm: algorithm.value,
        params: params.read(),
        signal: { shape: sidesOf(shape), basis: basis.value.trim(), channels: channels.valueAsNumber || undefined },
        operator: { kind: operator.value, phases: operator.value === "sinusoid" ? +phases.value : undefined },
        model: Object.fromEntries(stated.map(({ name, valueAsNumber }) => [name.replace("model.", ""), valueAsNumber])),
        overflow: overflow.value,
      });
      return { sessions: [id], view: id };
    };
  });

/** A comma or a space could part either thousands or sides, so neither is guessed at. */
function sidesOf({ name, value }) {
  const sides = value.split(/[x×*]/i).map((side) => side.trim());
  if (sides.length <= 4 && sides.every((side) => /^[1-9]\d*$/.test(side))) return sides.map(Number);
  throw new Mistake(name, "Shape must be a length such as 1024, or up to four sides such as 128x128, with no commas");
}
