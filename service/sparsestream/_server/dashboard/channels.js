// A signal with channels that are not colours: which band is shown, and the spectrum of one pixel.

import { band, draw, line } from "./charts.js";
import { setText } from "./dom.js";

/** Returns what the user has chosen, for a preview. `onChoice` is called when that changes. */
export function channels(parts, { signal: { shape, channels: count } }, onChoice) {
  const size = shape.reduce((a, b) => a * b);
  const within = (input, limit) => Math.min(Math.max(Math.trunc(input.valueAsNumber) || 0, 0), limit - 1);
  Object.assign(parts.band, { max: count - 1, oninput: onChoice });
  Object.assign(parts.pixel, { max: size - 1, oninput: onChoice, value: shape.length === 2 ? (shape[0] >> 1) * shape[1] + (shape[1] >> 1) : 0 });
  parts.estimate.onclick = ({ target, offsetX, offsetY }) => {
    if (!(target instanceof HTMLCanvasElement)) return;
    const [down, across] = [offsetY / target.clientHeight, offsetX / target.clientWidth].map((share, axis) => Math.floor(share * shape[axis]));
    parts.pixel.value = down * shape[1] + across;
    onChoice();
  };
  return () => ({ band: within(parts.band, count), pixel: within(parts.pixel, size) });
}

export function drawSpectrum(parts, { spectrum }, { signal: { shape } }, { pixel }) {
  parts.band.parentElement.hidden = parts.spectrum.parentElement.hidden = !spectrum;
  if (!spectrum) return;
  const { x, std, truth } = spectrum;
  const bands = [...x.keys()];
  const place = shape.length === 2 ? `pixel (${Math.floor(pixel / shape[1])}, ${pixel % shape[1]})` : `entry ${pixel}`;
  setText(parts["spectrum-title"], `Spectrum of ${place}`);
  draw(parts.spectrum, [...(std ? band(bands, x, std) : []), ...(truth ? [line("truth", bands, truth, 1)] : []), line("estimate", bands, x, 0)], { x: "band" });
}
