// Plotly, in the page's colours.

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export const line = (name, x, y, series, style = {}) => ({
  name,
  x,
  y,
  mode: "lines",
  line: { color: colour(`series-${series}`), width: 1.5, ...style },
});

export function draw(element, traces, { x = "", log = false } = {}) {
  const axis = { gridcolor: colour("line"), zerolinecolor: colour("line"), automargin: true, exponentformat: "power" };
  const layout = {
    margin: { l: 48, r: 8, t: 24, b: 36 },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { color: colour("muted"), family: "system-ui, sans-serif", size: 12 },
    xaxis: { ...axis, title: { text: x, standoff: 6 }, zeroline: false },
    yaxis: { ...axis, type: log ? "log" : "linear", dtick: log ? 1 : undefined },
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    showlegend: true,
    uirevision: element.dataset.session,
  };
  Plotly.react(element, traces, layout, { displayModeBar: false, responsive: true });
}
