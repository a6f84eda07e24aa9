// The colours that scripts choose. The rest are in style.css.

// Neighbours here differ in lightness as well as hue, and a name always stands beside a colour.
const nodeColours = ["#3d8be0", "#e8a020", "#1fa57f", "#c563b5", "#7fc8ee", "#d9603b", "#8a7be0", "#a3b53a", "#98704f", "#ee9bb0"];
const places = new Map();

export function nodeColour(name) {
  if (!places.has(name)) places.set(name, places.size);
  return nodeColours[places.get(name) % nodeColours.length];
}

export const actionColours = {
  build: "#8794a6", merge: "#8a7be0", split: "#1fa57f", tail_split: "#1fa57f", scatter_split: "#1fa57f",
  join: "#e8a020", move: "#3d8be0", drop_range: "#d9603b",
};

export function isDark() {
  const chosen = document.documentElement.dataset.theme;
  return chosen ? chosen === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
}

// Each ramp runs steadily away from its page's lightness, so it reads without colour vision too.
const ramps = {
  dark: [[16, 19, 26], [48, 30, 92], [130, 42, 122], [214, 72, 84], [249, 152, 54], [252, 243, 170]],
  light: [[247, 248, 250], [253, 234, 176], [250, 178, 88], [230, 98, 64], [166, 36, 92], [62, 16, 86]],
};

export function heatColour(fraction) {
  const ramp = ramps[isDark() ? "dark" : "light"];
  const at = Math.min(Math.max(fraction, 0), 1) * (ramp.length - 1);
  const low = Math.min(Math.floor(at), ramp.length - 2);
  return `rgb(${ramp[low].map((part, i) => Math.round(part + (ramp[low + 1][i] - part) * (at - low)))})`;
}

// surface sizes a canvas to its box and the screen's pixels, and returns what is needed to draw on it.
export function surface(canvas) {
  const [width, height, scale] = [canvas.clientWidth, canvas.clientHeight, devicePixelRatio];
  [canvas.width, canvas.height] = [Math.round(width * scale), Math.round(height * scale)];
  const pen = canvas.getContext("2d");
  pen.scale(scale, scale);
  pen.font = `11px ${getComputedStyle(canvas).getPropertyValue("--mono")}`;
  pen.textBaseline = "middle";
  const [ink, quiet, line] = isDark() ? ["#e4e8ee", "#98a3b3", "#2b323d"] : ["#1a1f27", "#59626f", "#dde1e7"];
  return { pen, width, height, ink, quiet, line };
}
