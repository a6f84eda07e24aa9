// The heat map as a control: a cursor for the pointer and the keyboard, zooming, and a legend.

import { heatColour } from "./colours.js";
import { dot, fill, h, node, quiet, spacer } from "./dom.js";
import { clock, duration, elide, plural, rate, sum } from "./format.js";
import { loadAt, paint, peakOf } from "./heatpaint.js";

const clamp = (n, limit) => Math.min(Math.max(n, 0), limit - 1);
const kbd = (name) => h("kbd", {}, name);

export class HeatMap {
  // cursor and anchor are kept as a key and a time, so that they stay on their rows as the map moves.
  #cursor;
  #anchor;
  #map;
  #measure;
  #geometry;
  #actions;
  #canvas = h("canvas", { tabindex: "0", role: "application", "aria-label": "Heat map of key range against time", "aria-describedby": "heat-keys" });
  #tip = h("div", { class: "tip", hidden: "" });
  #spoken = h("div", { class: "unseen", "aria-live": "polite" });
  #legend = h("div", { class: "row legend" });

  // actions has open(key) for a partition, and zoom({start, end}).
  constructor(actions) {
    this.#actions = actions;
    const keys = h("p", { id: "heat-keys", class: "quiet legend" },
      "Click a range to see why it is as it is, or drag over some to zoom. By keyboard: arrows move, ",
      kbd("H"), " finds the hottest, ", kbd("Enter"), " opens, ", kbd("+"), " and ", kbd("-"), " zoom.");
    this.element = h("div", { class: "stack" }, h("div", { class: "heat" }, this.#canvas, this.#tip, this.#spoken), this.#legend, keys);
    const on = (name, listener) => this.#canvas.addEventListener(name, (event) => this.#geometry && listener(event));
    on("pointermove", (event) => this.#point(event));
    on("pointerdown", (event) => this.#press(event));
    on("pointerup", () => this.#release());
    on("pointercancel", () => this.#leave());
    on("pointerleave", () => this.#leave());
    on("blur", () => this.#leave());
    on("keydown", (event) => this.#key(event));
    if (actions.zoomed) this.#canvas.dataset.first = "";
  }

  show(map) {
    this.#map = { ...map, began: Date.parse(map.start), step: 1000 * map.step_seconds };
    this.draw();
  }

  colourBy(measure) {
    this.#measure = measure;
    this.draw();
  }

  draw() {
    if (!this.#map) return;
    const [cursor, anchor] = [this.#place(this.#cursor), this.#place(this.#anchor)];
    const peak = peakOf(this.#map, this.#measure);
    this.#geometry = paint(this.#canvas, this.#map, { measure: this.#measure, peak, cursor, anchor });
    this.#drawLegend(peak);
    this.#tip.hidden = !cursor;
    if (!cursor) return;
    fill(this.#tip, this.#describe(cursor));
    const [x, y] = [this.#geometry.x(cursor.column), this.#geometry.y(cursor.band + 0.5)];
    const { offsetWidth: width, offsetHeight: height } = this.#tip;
    this.#tip.style.left = `${x > width + 20 ? x - width - 12 : this.#geometry.x(cursor.column + 1) + 12}px`;
    this.#tip.style.top = `${clamp(y + 12, this.#canvas.clientHeight - height)}px`;
  }

  #drawLegend(peak) {
    const { bands, silent, step_seconds: seconds } = this.#map;
    const owners = new Set(bands.flatMap((band) => [...Object.keys(band.owners), ...band.stays.map((stay) => stay.owner)]));
    const ramp = [0, 0.2, 0.4, 0.6, 0.8, 1].map(heatColour);
    const grouped = bands.some((band) => sum(Object.values(band.owners)) > 1);
    fill(this.#legend,
      this.#measure !== "owners" && h("span", {}, "0", h("span", { class: "ramp", css: { background: `linear-gradient(to right, ${ramp})` } }), `${rate(peak)} rows/s`),
      [...owners].filter(Boolean).sort().map(node),
      this.#measure === "owners" && owners.has("") && h("span", {}, dot("var(--quiet)"), "several"),
      quiet(grouped ? "Each band is several partitions. Zoom in for boundaries." : "● split\u2003○ join\u2003◆ new owner"),
      spacer(),
      silent.length > 0 && h("span", { class: "warn" }, `No answer from ${silent.join(", ")}, whose load is missing.`),
      quiet(`${duration(seconds)} a column`));
  }

  #describe({ band: at, column }) {
    const band = this.#map.bands[at];
    const stay = band.stays.find(({ from, until }) => from <= column && column < until);
    const held = sum(Object.values(band.owners));
    return [
      `${elide(band.start, 40) || "start"} → ${elide(band.end, 40) || "end"}${held > 1 ? ` (${plural(held, "partition")})` : ""}`,
      `${clock(this.#map.began + column * this.#map.step)}${stay ? `, on ${stay.owner || "several nodes"}` : ""}`,
      `${rate(band.reads?.[column] ?? 0)} reads/s, ${rate(band.writes?.[column] ?? 0)} writes/s`,
    ].join("\n");
  }

  #mark(band, column) {
    const { bands, columns, began, step } = this.#map;
    const at = clamp(band, bands.length);
    return { start: bands[at].start, band: at, time: column >= columns - 1 ? Infinity : began + column * step };
  }

  #place(mark) {
    if (!mark) return undefined;
    const { bands, columns, began, step } = this.#map;
    const band = bands.findIndex(({ start }) => start === mark.start);
    return { band: band < 0 ? clamp(mark.band, bands.length) : band, column: clamp(Math.floor((mark.time - began) / step), columns) };
  }

  #point({ offsetX, offsetY }) {
    this.#cursor = this.#mark(this.#geometry.bandAt(offsetY), this.#geometry.columnAt(offsetX));
    this.draw();
  }

  #press(event) {
    if (event.button !== 0) return;
    this.#canvas.setPointerCapture(event.pointerId);
    this.#point(event);
    this.#anchor = this.#cursor;
  }

  #release() {
    const [from, to] = [this.#place(this.#anchor), this.#place(this.#cursor)];
    this.#anchor = undefined;
    if (from && to) this.#choose(Math.min(from.band, to.band), Math.max(from.band, to.band));
  }

  #leave() {
    this.#cursor = this.#anchor = undefined;
    this.draw();
  }

  // choose opens the bands' partition if they have just one, and otherwise zooms to them.
  #choose(first, last) {
    const { bands } = this.#map;
    if (first === last && sum(Object.values(bands[first].owners)) <= 1) this.#actions.open(bands[first].start);
    else this.#zoom(first, last);
  }

  #zoom(first, last) {
    const { bands } = this.#map;
    this.#actions.zoom({ start: bands[clamp(first, bands.length)].start, end: bands[clamp(last, bands.length)].end });
  }

  #key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const { bands, columns } = this.#map;
    const { band, column } = this.#place(this.#cursor) ?? { band: 0, column: columns - 1 };
    const stride = !this.#cursor ? 0 : event.shiftKey ? 10 : 1;
    const move = (toBand, toColumn) => {
      this.#cursor = this.#mark(toBand, toColumn);
      this.draw();
      fill(this.#spoken, this.#tip.textContent);
    };
    const reach = Math.floor(bands.length / 8);
    const loads = bands.map((each) => loadAt(each, column, this.#measure));
    const act = {
      arrowup: () => move(band - stride, column),
      arrowdown: () => move(band + stride, column),
      arrowleft: () => move(band, column - stride),
      arrowright: () => move(band, column + stride),
      home: () => move(0, column),
      end: () => move(bands.length - 1, column),
      h: () => move(loads.indexOf(Math.max(...loads)), column),
      enter: () => this.#choose(band, band),
      "+": () => this.#zoom(band - reach, band + reach),
      "=": () => this.#zoom(band - reach, band + reach),
      "-": () => this.#actions.zoom({ start: "", end: "" }),
      escape: () => this.#leave(),
    }[event.key.toLowerCase()];
    if (!act) return;
    event.preventDefault();
    act();
  }
}
