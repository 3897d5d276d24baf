// A two-dimensional signal as live pictures, in grey or in colour: the truth, the estimate, its error and its uncertainty.

import { element, list, setText } from "./dom.js";
import { toStep } from "./words.js";

const AMPLIFIED = 5;
const MOST_SORTED = 10_000; // pixels
const TITLES = { truth: "Truth", x: "Estimate", error: "Error", std: "Uncertainty" };

export const isPicture = ({ shape }) => shape.length > 1;

export function drawPictures(target, estimate, wanted = Object.keys(TITLES)) {
  const [black, white] = rangeOf(estimate.truth ?? estimate.x); // one scale for all
  const rangeFor = (name) => (name === "error" || name === "std" ? [0, (white - black) / AMPLIFIED] : [black, white]);
  const panels = wanted.filter((name) => estimate[name]).map((name) => ({ name, shape: estimate.shape, values: estimate[name], range: rangeFor(name) }));
  list(target, panels, ({ name }) => name, panel);
}

/** Fitted so that a few extreme pixels do not flatten the rest, unless they are all that there is, as stars are. */
function rangeOf(scene) {
  const step = scene.length > MOST_SORTED ? 7 : 1;
  const sorted = scene.filter((value, i) => i % step === 0 && !Number.isNaN(value)).sort();
  const [low, high] = [sorted[sorted.length >> 9] ?? 0, sorted.at(-1 - (sorted.length >> 9)) ?? 0];
  const least = scene.reduce((found, value) => (value < found ? value : found), low);
  const most = scene.reduce((found, value) => (value > found ? value : found), high);
  if (least === most) return [least, least + (Math.abs(least) || 1)];
  return high - low > (most - least) / 10 ? [low, high] : [least, most];
}

function panel({ name }) {
  const canvas = element("canvas", { role: "img", ariaLabel: TITLES[name] });
  const ends = [element("span"), element("span")];
  const made = element("figure", {}, canvas, element("div", { className: "colour-bar" }, ...ends), element("figcaption", {}, TITLES[name]));
  made.update = ({ shape, values, range }) => {
    ends.forEach((end, k) => setText(end, toStep(range[k], (range[1] - range[0]) / 2)));
    paint(canvas, shape, values, ...range);
  };
  return made;
}

function paint(canvas, [height, width, colours = 1], values, black, white) {
  const image = new ImageData(width, height);
  const pixels = image.data.fill(255);
  for (let i = 0; i < width * height; i++) {
    for (let c = 0; c < 3; c++) pixels[4 * i + c] = (255 * (values[colours * i + (c % colours)] - black)) / (white - black);
  }
  Object.assign(canvas, { width, height }).getContext("2d").putImageData(image, 0, 0);
}
