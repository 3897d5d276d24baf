// Whether a stream is good, and if not: what is wrong, since when, and what to do.

import { element, list, setText } from "./dom.js";
import { counted, duration, figure, moment } from "./words.js";

/** Worst first. */
export const TONES = ["bad", "warning", "good", "plain"];
const LEAST_IDLE = 10; // seconds
const LULL = 20; // frames, after which the server begins a new episode
const OVERCONFIDENT = 100; // times the expected squared error
const NOTICEABLE = 0.01; // of the signal's energy

const TROUBLES = {
  unreliable: "unreliable",
  erratic_sensor: "erratic sensor",
  stuck_sensor: "stuck sensor",
  silent_sensor: "silent sensor",
  stray_sensor: "stray sensor",
  degraded: "degraded",
  readings_set_aside: "readings set aside",
};

export const troubleOf = (code) => TROUBLES[code] ?? code.replaceAll("_", " ");

export const isSensors = ({ code }) => code.endsWith("_sensor");

/** A stream is idle only once it is late by its own pace. */
export function activityOf({ metrics, vitals, network }) {
  if (metrics.idle_s === null) return "waiting";
  return metrics.idle_s > Math.max(LEAST_IDLE, 3 * vitals.pace, 3 * (network?.step_seconds ?? 0)) ? "idle" : "live";
}

/** Where an episode began for one of its rows: its sensors may have failed one after another. */
export function onsetOf(row, episode, log) {
  const before = ({ code, rows, first, last }) => code === episode.code && rows.includes(row) && first < episode.first && last + LULL >= episode.first;
  const earlier = log.find(before);
  return earlier ? onsetOf(row, earlier, log) : episode;
}

/** A network's steps have times of their own. Other sessions count frames. */
export const startOf = ({ first, since }, { network }) => (network ? moment(since) : `frame ${first}, ${moment(since)}`);

/** The session's `tone`, its `state` in a word or two, and the `findings` behind those, worst first. */
export function verdictOf(info, log = info.vitals.warnings) {
  const findings = [...faults(info), ...warnings(info, log)].sort((a, b) => TONES.indexOf(a.tone) - TONES.indexOf(b.tone));
  if (!findings.length) findings.push(calm(info));
  return { ...findings[0], findings };
}

function* faults(info) {
  const { damaged, stale, vitals, network, metrics } = info;
  if (damaged) yield { tone: "bad", state: "damaged", title: "Damaged", text: damaged };
  if (stale) yield { tone: "warning", state: "unreachable", title: "Unreachable", text: "Its host does not answer. This is what was last stored of it" };
  // Those since the last frame that was taken, and those that keep coming between good frames.
  const recurs = ({ first, last }) => vitals.is_refusing && first < last && last + LULL >= info.next_seq;
  const refusals = vitals.refusals.filter((each) => each.until >= vitals.used || recurs(each));
  if (refusals.length) {
    const count = refusals.reduce((sum, each) => sum + each.count, 0);
    const since = moment(Math.min(...refusals.map((each) => each.since)));
    const title = `${counted(count, network ? "reading" : "frame")} refused since ${since}`;
    yield { tone: "bad", state: `${count.toLocaleString("en")} refused`, title, text: `The last reason: ${refusals.at(-1).message}` };
  }
  const { mse, nmse, expected_mse: expected } = vitals.errors;
  if (expected && mse > OVERCONFIDENT * expected && nmse > NOTICEABLE) {
    const text = `The true MSE is ${figure(mse)}, but the filter expects ${figure(expected)}. Check the operator, the stated model, and the truth that is sent`;
    yield { tone: "warning", state: "off the truth", title: "Far from the truth", text };
  }
  if (network && metrics.idle_s > Math.max(10 * network.step_seconds, LEAST_IDLE)) {
    yield { tone: "warning", state: "all silent", title: `No reading for ${duration(metrics.idle_s)}`, text: "Check the gateway, the broker and their link" };
  }
}

/** Those of the newest estimate, and those that come and go, which would else make the verdict flicker. */
function* warnings(info, log) {
  const finding = ({ code, message }, episode) => {
    const state = troubleOf(code);
    const onsets = episode ? [episode, ...episode.rows.map((row) => onsetOf(row, episode, log))] : [];
    const [onset] = onsets.sort((a, b) => a.first - b.first);
    const title = `${state[0].toUpperCase()}${state.slice(1)}${onset ? ` since ${startOf(onset, info)}` : ""}`;
    return { tone: code === "unreliable" ? "bad" : "warning", state, title, text: message };
  };
  for (const each of info.warnings) {
    yield finding(each, log.findLast(({ code, rows }) => code === each.code && (!rows.length || rows[0] === each.rows[0])));
  }
  for (const each of info.vitals.warnings) if (!info.warnings.some(({ code }) => code === each.code)) yield finding(each, each);
}

function calm(info) {
  const { algorithm, network, metrics, vitals } = info;
  const [activity, thing] = [activityOf(info), network ? "reading" : "frame"];
  if (activity === "waiting") return { tone: "plain", state: activity, title: `Waiting for the first ${thing}`, text: "Nothing has been sent to this session" };
  const unchecked = `${algorithm} does not check itself, so it would not warn of a wrong estimate. The default, auto, does`;
  if (activity === "idle") {
    const text = vitals.checks_itself ? "Its last estimate had no warning" : unchecked;
    return { tone: "plain", state: activity, title: `Idle: no ${thing} for ${duration(metrics.idle_s)}`, text };
  }
  if (!vitals.checks_itself) return { tone: "plain", state: "live, unchecked", title: "Live, but unchecked", text: unchecked };
  return { tone: "good", state: "good", title: "All is well", text: `${algorithm} checks each estimate against the readings, and finds nothing wrong` };
}

export function drawBadge(target, { tone, state }) {
  target.className = `state ${tone}`;
  setText(target, state);
}

export function drawVerdict(target, { tone, findings }) {
  target.className = `card verdict ${tone}`;
  list(target, [...findings.entries()], ([place]) => place, () => {
    const [title, text] = [element("strong"), element("span")];
    const update = ([, finding]) => {
      drawBadge(title, { tone: finding.tone, state: finding.title });
      setText(text, `${finding.text}.`);
    };
    return Object.assign(element("p", {}, title, text), { update });
  });
}
