// Sensors, named or numbered: a table with the faulty first, a map, and the past of the one that is chosen.

import { get } from "./api.js";
import { band, draw, line } from "./charts.js";
import { element, list, rowOf, setText } from "./dom.js";
import { marksOf } from "./log.js";
import { drawMap } from "./map.js";
import { drawBadge, isSensors, onsetOf, startOf } from "./verdict.js";
import { counted, moment, toStep } from "./words.js";

const MOST_ROWS = 200;

/** `known()` gives the session's `info`, its `log` and its `details`, as they now are. */
export function sensors(parts, known, signal) {
  let [nodes, chosen, shown, past, outlook, asked] = [[], null, null, null, null, ""];
  let seen = []; // for a session that keeps no estimates

  function choose({ name }) {
    chosen = name;
    render();
  }

  function render() {
    const { info, log } = known();
    parts.sensors.hidden = !nodes.length;
    if (!nodes.length) return;
    const sorted = nodes.toSorted((a, b) => (a.status === "ok") - (b.status === "ok"));
    const found = sorted.filter(({ name }) => name.toLowerCase().includes(parts["find-node"].value.trim().toLowerCase()));
    const node = nodes.find(({ name }) => name === chosen) ?? sorted[0];
    const faulty = nodes.filter(({ status }) => status !== "ok").length;
    const title = [counted(nodes.length, "sensor"), faulty && `${faulty} faulty`, found.length > MOST_ROWS && `the first ${MOST_ROWS} shown`];
    setText(parts["sensors-title"], [...title, info.network?.time && `at ${moment(info.network.time)}`].filter(Boolean).join(", "));
    const rows = found.slice(0, MOST_ROWS).map((each) => ({ ...each, isChosen: each === node, since: sinceOf(each, info, log) }));
    list(parts.nodes, rows, ({ name }) => name, (each) => nodeRow(parts.nodes, each, choose));
    const placed = nodes.filter(({ position, x }) => position && x !== undefined);
    parts.map.hidden = !placed.length;
    if (placed.length) drawMap(parts.map, placed, choose);
    shown = node;
    setText(parts["series-title"], `${node.name} over time${info.keep ? "" : ", while this page is open"}`);
    drawSeries(parts.series, past?.row === node.row ? past : seenOf(seen, node.row), outlook?.row === node.row && outlook, info, log, node.row);
  }

  /** From each new estimate of a session whose sensors are the entries of its signal. */
  function follow(estimate) {
    seen = [...seen.filter(({ seq }) => seq < estimate.seq), estimate];
    nodes = numbered(estimate, known().info.warnings);
    render();
  }

  /** Drops what was seen before the session's history `begins`, which is too old or is from before a reset. */
  function forget(begins = Infinity) {
    seen = seen.filter(({ time }) => time >= begins);
    if (!known().info.vitals.used) [nodes, past, outlook, asked] = [[], null, null, ""];
    render();
  }

  async function refresh() {
    const { info, details } = known();
    const path = `_page/sessions/${info.id}`;
    if (info.network && details && !info.damaged) {
      const now = await get(`${path}/nodes`);
      if (!now || signal.aborted) return false;
      offer(parts.quantity, info.network.quantities);
      nodes = named(now.nodes, parts.quantity.value, details.series);
      render();
    }
    const row = shown?.row;
    if (!nodes.length || !(row >= 0) || asked === [row, info.vitals.used].join()) return false;
    const answers = await Promise.all([info.keep && get(`${path}/past?node=${row}`), !info.network && get(`${path}/outlook?node=${row}`)]);
    if (signal.aborted) return false;
    [past, outlook] = answers.map((answer) => (answer ? { ...answer, row } : null));
    asked = [row, info.vitals.used].join();
    render();
    return true;
  }

  parts["find-node"].oninput = render;
  return { follow, forget, refresh };
}

function offer(select, quantities) {
  select.parentElement.hidden = !quantities.length;
  if (select.length !== quantities.length) select.replaceChildren(...quantities.map((name) => new Option(name, name, false, name === select.value)));
}

/** A node's `row` is its place in the session's estimates, and in its warnings. */
function named(nodes, quantity, series) {
  const rows = new Map(series.flatMap(([node, each], row) => (each === quantity ? [[node, row]] : [])));
  const own = (values) => (Object.hasOwn(values, quantity) ? values[quantity] : undefined);
  return nodes.map((node) => ({ ...node, row: rows.get(node.name), x: own(node.x), std: own(node.std) }));
}

function numbered({ x, std, stride }, warnings) {
  const faults = new Map(warnings.filter(isSensors).flatMap(({ code, rows }) => rows.map((row) => [row, code.replace("_sensor", "")])));
  const rows = new Set([...Array.from(x, (_, k) => k * stride), ...faults.keys()]);
  return [...rows].map((row) => ({ name: `row ${row}`, row, status: faults.get(row) ?? "ok", x: x[row / stride], std: std?.[row / stride] }));
}

function sinceOf({ status, row, last_time: heard }, info, log) {
  if (status === "silent" && info.network) return heard === null ? "never heard" : moment(heard);
  const episode = status !== "ok" && log.find(({ code, rows }) => code === `${status}_sensor` && rows.includes(row));
  return episode ? startOf(onsetOf(row, episode, log), info) : "";
}

function nodeRow(body, node, choose) {
  const row = rowOf(body);
  const [name, status, since, estimate] = row.cells;
  const button = name.appendChild(element("button", { className: "link", onclick: () => choose(node) }, node.name));
  row.update = (now) => {
    const spread = now.std ? ` ± ${toStep(now.std, now.std)}` : "";
    drawBadge(status, { tone: now.status === "ok" ? "good" : "warning", state: now.status });
    setText(since, now.since);
    setText(estimate, now.x === undefined ? "–" : toStep(now.x, now.std || Math.abs(now.x) / 100) + spread);
    row.classList.toggle("chosen", (button.ariaPressed = now.isChosen));
  };
  return row;
}

function seenOf(seen, row) {
  const of = (name) => seen.at(-1)?.[name] && seen.map((estimate) => estimate[name]?.[row / estimate.stride] ?? null);
  return { seq: seen.map(({ seq }) => seq), x: of("x") ?? [], std: of("std"), truth: of("truth") };
}

function drawSeries(target, { seq, time, x, std, truth }, outlook, { network }, log, row) {
  const local = (seconds) => 1e3 * (seconds - 60 * new Date(1e3 * seconds).getTimezoneOffset()); // Plotly shows UTC
  const along = network && time ? time.map(local) : seq;
  const traces = [...(std ? band(along, x, std) : []), ...(truth ? [line("truth", along, truth, 1)] : [])];
  if (outlook?.seq?.length) {
    if (outlook.std.length) traces.push(...band(outlook.seq, outlook.x, outlook.std, 2).map((trace) => ({ ...trace, showlegend: false })));
    traces.push(line("forecast", outlook.seq, outlook.x, 2));
  }
  const own = log.filter(({ rows }) => rows.includes(row));
  const marks = marksOf(own, along[0], network && (({ since, until }) => [local(since), local(until)]));
  draw(target, [...traces, line("estimate", along, x, 0)], { x: network ? "" : "frame", dates: Boolean(network), marks });
}
