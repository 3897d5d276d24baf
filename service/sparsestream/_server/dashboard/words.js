// Numbers, times and names, as a person reads them.

export function figure(value) {
  if (value === null || value === undefined || Number.isNaN(value)) return "–";
  return value !== 0 && (value < 1e-3 || value >= 1e5) ? value.toExponential(2) : String(+value.toPrecision(3));
}

/** With the digits that tell it from a value `step` away: 293.4 and 297.1, not 293 and 297. */
export function toStep(value, step) {
  const digits = 1 - Math.floor(Math.log10(step || Math.abs(value) || 1));
  return digits > 8 || Math.abs(value) >= 1e9 ? value.toExponential(2) : value.toFixed(Math.max(digits, 0));
}

export const counted = (count, thing) => `${count.toLocaleString("en")} ${thing}${count === 1 ? "" : "s"}`;

/** From Unix seconds. Today goes without saying. */
export function moment(seconds) {
  const date = new Date(1e3 * seconds);
  if (Number.isNaN(+date)) return `${seconds} s`;
  return date.toDateString() === new Date().toDateString() ? date.toLocaleTimeString() : date.toLocaleString();
}

export function duration(seconds) {
  const [size, unit] = [[86400, "day"], [3600, "hour"], [60, "minute"]].find(([each]) => seconds >= 2 * each) ?? [1, "second"];
  return counted(Math.floor(seconds / size), unit);
}

/** A name with nothing to see could not be clicked. */
export const nameOf = ({ name, id }) => (/[\p{L}\p{N}\p{P}\p{S}]/u.test(name) ? name.trim() : id);

/** In a race, `auto` keeps the name that was ticked. */
export const algorithmOf = ({ algorithm, vitals }) => (vitals.race?.entrant === "auto" ? `auto (${algorithm})` : algorithm);

/** What tells these sessions apart, and the name of their stream if they share one. */
export function labelsOf(sessions) {
  const stream = sessions.every(({ name }) => name === sessions[0].name) ? sessions[0]?.name.trim() : "";
  const labels = sessions.map((each) => (stream ? algorithmOf(each) : `${nameOf(each)} · ${algorithmOf(each)}`));
  const twins = (label, before) => labels.slice(0, before).filter((other) => other === label).length;
  return { stream, labels: labels.map((label, k) => (twins(label, k) ? `${label} (${twins(label, k) + 1})` : label)) };
}

export const METRICS = { mse: "True MSE", expected_mse: "Expected MSE", residual: "Residual" };
