// The form that starts a race.

import { get, request } from "./api.js";
import { element } from "./dom.js";
import { Mistake, openForm } from "./forms.js";

const MOST_ENTRANTS = 8;

export const openRaceForm = () =>
  openForm("race-dialog", async (form, parts) => {
    const [streams, algorithms] = await Promise.all([get("_page/streams"), get("v1/algorithms")]);
    const choice = (properties, title, about) =>
      element("label", {}, element("input", { ...properties, ariaLabel: title }), element("span", {}, title, element("small", {}, about)));
    const offer = (stream) => {
      const isUsual = ({ name }) => stream.algorithms.includes(name);
      const serving = algorithms.filter(({ operators }) => operators.includes(stream.operator)).sort((a, b) => isUsual(b) - isUsual(a));
      const box = (each) => choice({ type: "checkbox", name: "algorithm", value: each.name, checked: isUsual(each) }, each.name, each.summary);
      parts.algorithms.replaceChildren(...serving.map(box));
    };
    const radio = (stream, k) => choice({ type: "radio", name: "stream", value: stream.name, checked: !k, onchange: () => offer(stream) }, stream.title, stream.about);
    parts.streams.replaceChildren(...streams.map(radio));
    if (streams.length) offer(streams[0]);

    return async () => {
      const data = new FormData(form);
      const race = { stream: data.get("stream"), algorithms: data.getAll("algorithm"), frames: +data.get("frames"), rate: +data.get("rate") };
      const count = race.algorithms.length;
      if (!count || count > MOST_ENTRANTS) throw new Mistake("algorithm", `Tick from 1 to ${MOST_ENTRANTS} algorithms, not ${count}`);
      const { id, sessions } = await request("POST", "_page/races", race);
      return { sessions, view: `race=${id}` };
    };
  });
