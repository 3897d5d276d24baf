// A two-dimensional signal as live pictures: the truth, the estimate, its error and its uncertainty.

import { flat } from "./api.js";

const AMPLIFIED = 5;

export const isPicture = ({ signal }) => signal.shape.length === 2 && Math.min(...signal.shape) >= 8;

export function drawPictures(element, session, estimate) {
  const panels = estimate?.x ? panelsOf(estimate) : [];
  while (element.children.length > panels.length) element.lastChild.remove();
  panels.forEach(([title, values, black, white], k) => {
    const figure = element.children[k] ?? element.appendChild(newFigure());
    figure.lastChild.textContent = figure.firstChild.ariaLabel = title;
    paint(figure.firstChild, session.signal.shape, values, black, white);
  });
}

function panelsOf({ x, truth, std }) {
  // One grey scale for all, set so that a few bright pixels do not darken the rest.
  const sorted = Float32Array.from(flat(truth ?? x)).sort();
  const [black, white] = [Math.min(sorted[sorted.length >> 9], 0), sorted[sorted.length - 1 - (sorted.length >> 9)]];
  const faint = (white - black) / AMPLIFIED;
  return [
    truth && ["Truth", flat(truth), black, white],
    ["Estimate", flat(x), black, white],
    truth && [`Error ×${AMPLIFIED}`, distances(x, truth), 0, faint],
    std && [`Uncertainty ×${AMPLIFIED}`, flat(std), 0, faint],
  ].filter(Boolean);
}

function distances(...arrays) {
  const [[real, imag], [otherReal, otherImag]] = arrays.map((array) => [flat(array.real ?? array), flat(array.imag ?? [])]);
  return real.map((value, i) => Math.hypot(value - otherReal[i], (imag[i] ?? 0) - (otherImag[i] ?? 0)));
}

function newFigure() {
  const figure = document.createElement("figure");
  figure.append(Object.assign(document.createElement("canvas"), { role: "img" }), document.createElement("figcaption"));
  return figure;
}

function paint(canvas, [height, width], values, black, white) {
  const image = new ImageData(width, height);
  values.forEach((value, i) => {
    image.data.fill((255 * (value - black)) / (white - black), 4 * i, 4 * i + 3);
    image.data[4 * i + 3] = 255;
  });
  Object.assign(canvas, { width, height }).getContext("2d").putImageData(image, 0, 0);
}
