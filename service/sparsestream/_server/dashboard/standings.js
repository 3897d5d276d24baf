// Sessions ranked by their recent error. A bound is shown beside them, and cannot win.

import { swatch } from "./charts.js";
import { element, list, rowOf, setText } from "./dom.js";
import { METRICS, figure } from "./words.js";

export const isBound = ({ algorithm }) => algorithm === "genie";

export const linkTo = ({ info, label, series }) => [swatch(series), element("a", { href: `#${info.id}` }, label)];

/** Only errors of one kind are ranked against each other: the most telling kind that any has. */
export function drawStandings(parts, entrants) {
  const metric = Object.keys(METRICS).find((name) => entrants.some(({ info }) => info.trend.metric === name));
  const meanOf = ({ trend }) => trend.values.filter((value) => trend.metric === metric && value !== null).reduce((sum, value, _, all) => (sum || 0) + value / all.length, NaN);
  const scored = entrants.map((entrant) => ({ ...entrant, mean: meanOf(entrant.info), isBound: isBound(entrant.info) }));
  const ranked = scored.sort((a, b) => a.isBound - b.isBound || Number.isNaN(a.mean) - Number.isNaN(b.mean) || a.mean - b.mean);
  for (const each of ranked) each.gap = each.mean === ranked[0].mean ? 0 : (metric === "residual" ? 20 : 10) * Math.log10(each.mean / ranked[0].mean);
  const widest = Math.max(...ranked.map(({ gap }) => gap).filter(Number.isFinite), 3);
  setText(parts.metric, METRICS[metric]);
  list(parts.standings, ranked.map((each) => ({ ...each, widest })), ({ info }) => info.id, (entrant) => standing(parts.standings, entrant));
}

function standing(body, entrant) {
  const row = rowOf(body);
  const [name, error, behind, latency] = row.cells;
  const [about, bar, gapText] = [element("small"), element("span", { className: "bar" }), element("span")];
  name.append(...linkTo(entrant), about);
  behind.append(bar, gapText);
  row.update = ({ info, summary, mean, gap, widest, isBound: bound }) => {
    setText(about, summary);
    setText(error, figure(mean));
    setText(gapText, bound ? "a bound" : Number.isNaN(gap) ? "–" : gap ? `${gap.toFixed(1)} dB` : "best");
    setText(latency, figure(info.metrics.latency_ms.p50));
    bar.style.width = `${bound ? 0 : Math.min((45 * gap) / widest, 45) || 0}%`;
    row.className = bound ? "bound" : gap === 0 ? "best" : "";
  };
  return row;
}
