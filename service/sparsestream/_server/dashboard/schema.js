// Form fields from a JSON Schema, so that a new algorithm needs no change here.

import { element } from "./dom.js";

/** `labels` go in the form. `read` gives the values that differ from their defaults. */
export function fieldsOf(schema) {
  const fields = Object.entries(schema.properties).map(([name, entry]) => ({ name, entry, ...control(entry) }));
  const changed = () => fields.map(({ name, entry, value }) => [name, value(), entry.default]).filter(([, now, usual]) => now !== null && now !== usual);
  return {
    labels: fields.map(({ name, entry, input }) => element("label", {}, name, Object.assign(input, { name: `params.${name}` }), element("small", {}, entry.description))),
    read: () => Object.fromEntries(changed()),
  };
}

function control(entry) {
  const kinds = (entry.anyOf ?? [entry]).filter(({ type }) => type !== "null");
  const [{ type, enum: listed, minimum, exclusiveMinimum, maximum, exclusiveMaximum }] = kinds;
  const choices = type === "boolean" ? [true, false] : listed;
  if (kinds.length === 1 && choices) {
    const values = entry.default === null ? [null, ...choices] : choices;
    const input = element("select", {}, ...values.map((value) => new Option(value ?? "automatic", "", false, value === entry.default)));
    return { input, value: () => values[input.selectedIndex] };
  }
  const input = element("input", { placeholder: entry.default ?? "automatic" });
  if (kinds.length === 1 && type === "array") return { input, value: () => input.value.match(/[^\s,[\]]+/g)?.map(numberOrText) ?? null };
  if (kinds.length === 1 && (type === "number" || type === "integer")) {
    const range = { min: minimum ?? exclusiveMinimum ?? "", max: maximum ?? exclusiveMaximum ?? "" };
    Object.assign(input, { type: "number", step: type === "integer" ? 1 : "any", ...range });
  }
  return { input, value: () => (input.value === "" ? null : numberOrText(input.value)) };
}

const numberOrText = (text) => (Number.isNaN(+text) ? text : +text);
