// Paints a heat map: keys run down, and time runs right to the present owners and load.

import { heatColour, nodeColour, surface } from "./colours.js";
import { clock, elide, rate, sum, timeTicks } from "./format.js";

const margin = { top: 20, right: 118, bottom: 22 };
const ownersWidth = 30;
// Bands thinner than this have no room for lines and marks.
const leastLined = 5;

export const loadAt = (band, column, measure) =>
  (measure === "writes" ? 0 : band.reads?.[column] ?? 0) + (measure === "reads" ? 0 : band.writes?.[column] ?? 0);

export function peakOf({ bands, columns }, measure) {
  let peak = 1;
  for (const band of bands) {
    for (let column = 0; column < columns; column++) peak = Math.max(peak, loadAt(band, column, measure));
  }
  return peak;
}

// paint returns the geometry that it used.
export function paint(canvas, map, view) {
  const sheet = surface(canvas);
  const { bands, columns } = map;
  const keyChars = Math.min(sheet.width < 800 ? 12 : 26, Math.max(5, ...bands.map((band) => Math.max(band.start.length, band.end.length))));
  const left = Math.ceil(sheet.pen.measureText("0".repeat(keyChars)).width) + 12;
  const [width, height] = [sheet.width - left - margin.right, sheet.height - margin.top - margin.bottom];
  const geometry = {
    x: (column) => left + Math.round((column * width) / columns),
    y: (band) => margin.top + Math.round((band * height) / bands.length),
    columnAt: (x) => Math.floor(((x - left) * columns) / width),
    bandAt: (y) => Math.floor(((y - margin.top) * bands.length) / height),
  };
  const scene = { ...sheet, ...geometry, ...map, ...view, keyChars, bandHeight: height / bands.length };
  scene.box = (from, until, band, bottom = band + 1) =>
    [scene.x(from), scene.y(band), scene.x(until) - scene.x(from), scene.y(bottom) - scene.y(band)];
  for (const layer of [ground, view.measure === "owners" ? owners : load, boundaries, handovers, present, keyAxis, timeAxis, cursor]) {
    sheet.pen.save();
    layer(scene);
    sheet.pen.restore();
  }
  return geometry;
}

function ground({ pen, box, bands, columns, line }) {
  pen.fillStyle = heatColour(0);
  pen.fillRect(...box(0, columns, 0, bands.length));
  pen.strokeStyle = line;
  pen.strokeRect(...box(0, columns, 0, bands.length));
}

// The square root keeps warm ranges visible beside one that is a hundred times as hot.
function load({ pen, box, bands, columns, measure, peak }) {
  const shades = Array.from({ length: 65 }, (_, i) => heatColour(i / 64));
  bands.forEach((band, at) => {
    for (let column = 0; column < columns; column++) {
      const shade = Math.round(64 * Math.sqrt(loadAt(band, column, measure) / peak));
      if (shade === 0) continue;
      pen.fillStyle = shades[shade];
      pen.fillRect(...box(column, column + 1, at));
    }
  });
}

function owners({ pen, box, bands, quiet }) {
  pen.globalAlpha = 0.55;
  bands.forEach((band, at) => {
    for (const { from, until, owner } of band.stays) {
      pen.fillStyle = owner ? nodeColour(owner) : quiet;
      pen.fillRect(...box(from, until, at));
    }
  });
}

// boundaries draws each as a line, with a dot where a split began it and a ring where a join ended it.
function boundaries({ pen, x, y, bands, bandHeight, ink }) {
  if (bandHeight < leastLined) return;
  const radius = Math.min(3.5, bandHeight / 3);
  pen.strokeStyle = ink;
  bands.forEach(({ stays }, at) => {
    if (at === 0) return;
    stays.forEach(({ from, until, boundary }, i) => {
      [pen.fillStyle, pen.globalAlpha] = [ink, bandHeight < 12 ? 0.2 : 0.45];
      if (boundary) pen.fillRect(x(from), y(at), x(until) - x(from), 1);
      if (i === 0 || stays[i - 1].boundary === boundary) return;
      [pen.fillStyle, pen.globalAlpha] = [boundary ? ink : heatColour(0), 1];
      pen.beginPath();
      pen.arc(x(from), y(at) + 0.5, radius, 0, 2 * Math.PI);
      pen.fill();
      pen.stroke();
    });
  });
}

// handovers marks each move or failover in the colour of the new owner, once for all of a partition's bands.
function handovers({ pen, x, y, bands, bandHeight, ink }) {
  const marks = [];
  const reaching = new Map();
  bands.forEach(({ stays }, at) => stays.forEach(({ from, owner, boundary }, i) => {
    if (i === 0 || !owner || !stays[i - 1].owner || stays[i - 1].owner === owner) return;
    const above = reaching.get(from);
    if (!boundary && above?.bottom === at && above.owner === owner) above.bottom++;
    else reaching.set(from, marks[marks.push({ from, owner, top: at, bottom: at + 1 }) - 1]);
  }));
  pen.strokeStyle = ink;
  for (const { from, owner, top, bottom } of marks) {
    pen.fillStyle = nodeColour(owner);
    pen.fillRect(x(from) - 1, y(top), 3, y(bottom) - y(top));
    if (bandHeight < leastLined) continue;
    const [across, down, reach] = [x(from) + 0.5, y((top + bottom) / 2), Math.min(7, (y(bottom) - y(top)) / 2)];
    pen.beginPath();
    for (const [dx, dy] of [[0, -1], [1, 0], [0, 1], [-1, 0]]) pen.lineTo(across + dx * reach, down + dy * reach);
    pen.closePath();
    pen.fill();
    pen.stroke();
  }
}

// present draws each band's owners, and its load in the last column.
function present({ pen, x, y, width, bands, columns, bandHeight, measure, quiet }) {
  const [left, barLeft] = [x(columns) + 6, x(columns) + ownersWidth + 16];
  const loads = bands.map((band) => loadAt(band, columns - 1, measure));
  const most = Math.max(1, ...loads);
  bands.forEach((band, at) => {
    const gap = bandHeight >= leastLined && band.stays.at(-1)?.boundary ? 1 : 0;
    const [top, tall, total] = [y(at) + gap, y(at + 1) - y(at) - gap, sum(Object.values(band.owners))];
    let from = left;
    for (const [owner, held] of Object.entries(band.owners)) {
      pen.fillStyle = nodeColour(owner);
      pen.fillRect(from, top, (ownersWidth * held) / total, tall);
      from += (ownersWidth * held) / total;
    }
    pen.fillStyle = quiet;
    pen.fillRect(barLeft, top, ((width - barLeft) * loads[at]) / most, tall);
  });
  pen.fillStyle = quiet;
  pen.fillText("owner", left - 2, margin.top - 9);
  pen.textAlign = "right";
  pen.fillText("load now", width, margin.top - 9);
  pen.fillText(`${rate(most)}/s`, width, y(bands.length) + 13);
}

function keyAxis({ pen, x, y, bands, bandHeight, keyChars, quiet }) {
  [pen.fillStyle, pen.textAlign] = [quiet, "right"];
  const label = (text, at) => {
    pen.fillText(elide(text, keyChars), x(0) - 8, y(at));
    pen.fillRect(x(0) - 4, y(at), 4, 1);
  };
  const every = Math.ceil(20 / bandHeight);
  for (let at = 0; at + every <= bands.length; at += every) label(bands[at].start || "start", at);
  label(bands.at(-1).end || "end", bands.length);
}

function timeAxis({ pen, x, y, bands, columns, began, step, quiet }) {
  [pen.fillStyle, pen.textAlign] = [quiet, "center"];
  for (const time of timeTicks(began, began + columns * step, (x(columns) - x(0)) / 100)) {
    const across = x((time - began) / step);
    pen.fillRect(across, y(bands.length), 1, 4);
    if (across > x(0) + 30) pen.fillText(clock(time), across, y(bands.length) + 13);
  }
}

function cursor({ pen, box, columns, cursor: at, anchor = at, ink }) {
  if (!at) return;
  [pen.fillStyle, pen.strokeStyle, pen.globalAlpha] = [ink, ink, 0.16];
  pen.fillRect(...box(0, columns, Math.min(at.band, anchor.band), Math.max(at.band, anchor.band) + 1));
  [pen.globalAlpha, pen.lineWidth] = [1, 2];
  pen.strokeRect(...box(at.column, at.column + 1, at.band));
}
