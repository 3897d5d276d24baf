// Every session in a table, with trouble first; the races among them; and the ticked ones on one chart.

import { sessions } from "./api.js";
import { drawOverlay, sparkline } from "./charts.js";
import { element, list, rowOf, setText, show } from "./dom.js";
import { openRaceForm } from "./new-race.js";
import { progressOf } from "./race.js";
import { TONES, activityOf, drawBadge, verdictOf } from "./verdict.js";
import { METRICS, algorithmOf, counted, figure, labelsOf, nameOf } from "./words.js";

const MOST_PLOTTED = 100;
const MOST_IN_LEGEND = 6;
const MOST_SIDE_BY_SIDE = 8;

const byText = new Intl.Collator(undefined, { numeric: true }).compare;
const errorOf = ({ trend }) => trend.values.at(-1) ?? null;
const rankOf = (session) => 2 * TONES.indexOf(session.verdict.tone) + (activityOf(session) !== "live");
const ORDERS = {
  trouble: (a, b) => rankOf(a) - rankOf(b),
  name: (a, b) => byText(nameOf(a), nameOf(b)),
  newest: (a, b) => b.created - a.created,
  error: (a, b) => (errorOf(b) ?? -1) - (errorOf(a) ?? -1),
  latency: (a, b) => b.metrics.latency_ms.p50 - a.metrics.latency_ms.p50,
};

/** These outlive the view, so that going back keeps the place. `plotted` has each ticked session's series, by its id. */
const place = { search: "", order: "trouble", scroll: 0 };
const plotted = new Map();

export function overview(_, signal) {
  let [parts, known, found, drawn] = [null, [], [], ""];

  async function refresh() {
    const all = await sessions([...plotted.keys()]);
    if (signal.aborted) return false;
    known = all.map((each) => ({ ...each, verdict: verdictOf(each) }));
    const isBack = !parts;
    parts ??= open();
    render();
    if (isBack) scrollTo(0, place.scroll);
    return true;
  }

  function open() {
    const opened = show("overview");
    document.title = "sparsestream";
    opened.hint.textContent = `sparsestream replay readings.csv --output filled.csv --url ${location.origin}`;
    opened.race.onclick = openRaceForm;
    opened.all.onchange = () => choose(opened.all.checked ? found : known, opened.all.checked);
    for (const name of ["search", "order"]) {
      opened[name].value = place[name];
      opened[name].oninput = () => render((place[name] = opened[name].value));
    }
    // A link's own jump to the top has come by the time that the view is left.
    for (const event of ["scroll", "click"]) addEventListener(event, () => location.hash || (place.scroll = scrollY), { signal });
    return opened;
  }

  function choose(some, on) {
    for (const { id } of some) plot(id, on);
    render();
  }

  function render() {
    const ids = new Set(known.map(({ id }) => id));
    for (const id of plotted.keys()) if (!ids.has(id)) plotted.delete(id);
    const words = place.search.toLowerCase().split(/\s+/);
    const textOf = (each) => [each.name, each.id, algorithmOf(each), ...each.verdict.findings.map(({ state }) => state)].join(" ").toLowerCase();
    found = known.filter((each) => words.every((word) => textOf(each).includes(word))).sort(ORDERS[place.order]);
    const troubled = known.filter(({ verdict }) => ["bad", "warning"].includes(verdict.tone)).length;
    setText(parts.count, `${found.length < known.length ? `${found.length} of ` : ""}${counted(known.length, "session")}`);
    drawBadge(parts.trouble, troubled ? { tone: "warning", state: `${troubled} in trouble` } : { tone: "plain", state: "no warnings" });
    list(parts.rows, found, ({ id }) => id, (each) => sessionRow(parts.rows, each, (on) => choose([each], on)));
    const races = [...Map.groupBy(known.filter(({ vitals }) => vitals.race), ({ vitals }) => vitals.race.id).values()];
    list(parts.races, races.reverse(), ([{ vitals }]) => vitals.race.id, raceLink);
    parts.races.hidden = !races.length;
    parts.empty.hidden = known.length > 0;
    parts.heading.hidden = parts.list.hidden = known.length === 0;
    parts.all.checked = found.length > 0 && (plotted.size >= MOST_PLOTTED || found.every(({ id }) => plotted.has(id)));
    drawTicked(known.filter(({ id }) => plotted.has(id)));
  }

  function drawTicked(ticked) {
    parts["overlay-card"].hidden = !ticked.length;
    if (drawn === (drawn = ticked.map(({ id, trend, vitals }) => [id, trend.seq.length, vitals.used]).join()) || !ticked.length) return;
    const { stream, labels } = labelsOf(ticked);
    const entries = ticked.map((each, k) => [labels[k], each.trend, plotted.get(each.id)]);
    setText(parts["overlay-title"], [drawOverlay(parts.overlay, entries, ticked.length <= MOST_IN_LEGEND), stream].filter(Boolean).join(" · "));
    parts["side-by-side"].href = `#compare=${ticked.map(({ id }) => id)}`;
    parts["side-by-side"].hidden = ticked.length < 2 || ticked.length > MOST_SIDE_BY_SIDE;
  }

  return [[refresh, 1000]];
}

function plot(id, on) {
  if (!on) plotted.delete(id);
  if (!on || plotted.has(id) || plotted.size >= MOST_PLOTTED) return;
  const taken = new Set(plotted.values());
  plotted.set(id, [...Array(plotted.size + 1).keys()].find((series) => !taken.has(series)));
}

function raceLink([first]) {
  const about = element("small");
  const link = element("a", { className: "card", href: `#race=${first.vitals.race.id}` }, `Race: ${nameOf(first)}`, about);
  link.update = (entrants) => setText(about, `${counted(first.vitals.race.algorithms.length, "algorithm")} · ${progressOf(entrants).text}`);
  return link;
}

function sessionRow(body, session, choose) {
  const row = rowOf(body);
  const [tick, name, algorithm, state, frames, rate, latency, error, trend] = row.cells;
  const box = element("input", { type: "checkbox", ariaLabel: `Plot ${nameOf(session)}, ${algorithmOf(session)}` });
  const [badge, value, metric, spark] = [element("span"), element("span"), element("small"), sparkline()];
  box.onchange = () => choose(box.checked);
  tick.append(box);
  name.append(element("a", { href: `#${session.id}` }, nameOf(session)), element("small", { className: "narrow" }, algorithmOf(session)));
  algorithm.append(algorithmOf(session));
  state.append(badge);
  error.append(metric, " ", value);
  trend.append(spark);
  row.update = (now) => {
    drawBadge(badge, now.verdict);
    badge.title = `${now.verdict.title}. ${now.verdict.text}.`;
    setText(frames, now.metrics.frames);
    setText(rate, now.metrics.fps.toFixed(0));
    setText(latency, figure(now.metrics.latency_ms.p50));
    setText(metric, errorOf(now) === null ? "" : METRICS[now.trend.metric]);
    setText(value, figure(errorOf(now)));
    box.checked = plotted.has(now.id);
    spark.plot(now.trend.values.slice(-48), plotted.get(now.id));
  };
  return row;
}
