// The server's log of a session's warnings and refusals: a table, and marks for its charts.

import { list, rowOf, setText } from "./dom.js";
import { drawBadge, startOf, troubleOf } from "./verdict.js";
import { moment } from "./words.js";

/** The newest first. */
export function logOf(info, warnings) {
  const warned = warnings.map((each) => ({ ...each, state: troubleOf(each.code), tone: each.code === "unreliable" ? "bad" : "warning" }));
  const refused = info.vitals.refusals.map((each) => ({ ...each, state: "refused", tone: "bad", isRefusal: true }));
  return [...warned, ...refused].sort((a, b) => b.last - a.last || b.first - a.first);
}

export function drawLog(body, log, info) {
  const entries = log.map((each) => ({ ...each, span: spanOf(each, info) }));
  list(body, entries, ({ code, rows, first, since }) => [code, rows, first, since].join(), () => {
    const row = rowOf(body);
    const [what, count, when, message] = row.cells;
    row.update = (each) => {
      drawBadge(what, each);
      setText(count, `${each.count.toLocaleString("en")}×`);
      setText(when, each.span);
      setText(message, each.message);
    };
    return row;
  });
}

function spanOf(episode, info) {
  const { isRefusal, last, since, until } = episode;
  const end = last === info.next_seq - 1 ? "the newest" : startOf({ first: last, since: until }, info);
  const [from, to] = isRefusal ? [moment(since), moment(until)] : [startOf(episode, info), end];
  return episode.count === 1 || from === to ? from : `${from} to ${to}`;
}

/** The stretches of a chart that begins at `start` to shade. `ends` gives an episode's place on its axis. */
export const marksOf = (log, start, ends = ({ first, last }) => [first, last]) =>
  log.filter((each) => ends(each)[1] >= start).map((each) => ({ from: Math.max(ends(each)[0], start), to: ends(each)[1], tone: each.tone }));
