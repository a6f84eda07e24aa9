// The parts that pages are made of. A string only ever becomes a text node, never markup.

import { nodeColour } from "./colours.js";
import { elide, sum } from "./format.js";

// h makes an element. An attribute "onevent" is a listener, "css" is properties of its style, and one
// that is false or undefined is left out, as is such a child.
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "css") Object.assign(element.style, value);
    else if (value !== undefined && value !== false) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child !== undefined && child !== false);

// fill gives parent new children, and touches only what differs, so that a refresh leaves the focus
// and the selection alone. Kept elements keep their listeners, which must not capture what changes.
export function fill(parent, ...children) {
  const next = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  const old = [...parent.childNodes];
  old.slice(next.length).forEach((node) => node.remove());
  next.forEach((node, i) => (old[i] ? amend(old[i], node) : parent.append(node)));
}

function amend(old, next) {
  if (old.isEqualNode(next)) return;
  if (old.nodeName !== next.nodeName || old instanceof Text) return old.replaceWith(next);
  for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of next.attributes) {
    // The content security policy allows styles through the object model only.
    if (name === "style") old.style.cssText = next.style.cssText;
    else old.setAttribute(name, value);
  }
  fill(old, ...next.childNodes);
}

export function queryString(parameters) {
  const text = String(new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)));
  return text && `?${text}`;
}

export const address = (page, parameters = {}) => `#/${page}${queryString(parameters)}`;
export const go = (page, parameters) => { location.hash = address(page, parameters); };
export const link = (page, parameters, ...children) => h("a", { href: address(page, parameters) }, children);
export const quiet = (...children) => h("span", { class: "quiet" }, children);
export const row = (...children) => h("div", { class: "row" }, children);
export const spacer = () => h("span", { class: "fill" });
export const card = (title, tools, ...children) => h("section", { class: "card" }, row(h("h2", {}, title), spacer(), tools), children);
export const dot = (colour) => h("span", { class: "dot", css: { background: colour } });
export const node = (name) => h("span", { class: "tight" }, dot(nodeColour(name)), name);
export const notice = (tone, title, text) => h("div", { class: `notice ${tone}` }, h("strong", {}, title), text && h("p", {}, text));

// key shows a row key, or what its absence means.
export const key = (text, absent, most = 28) => (text === "" ? quiet(absent) : h("span", { class: "key", title: text }, elide(text, most)));
export const span = ({ start, end }, most) => h("span", { class: "tight" }, key(start, "start", most), quiet(" → "), key(end, "end", most));

export const figures = (pairs) =>
  h("dl", { class: "figures" }, pairs.map(([name, value, tone]) => h("div", {}, h("dt", {}, name), h("dd", { class: tone }, value))));

const part = (fraction, colour) => h("span", { css: { width: `${(100 * Math.min(fraction || 0, 1)).toFixed(1)}%`, background: colour ?? "" } });
export const bar = (fraction, colour, length = "") => h("span", { class: `bar ${length}`, "aria-hidden": "true" }, part(fraction, colour));

// shares draws counts by node as one bar.
export function shares(owners) {
  const entries = Object.entries(owners);
  const total = sum(Object.values(owners));
  const text = entries.map(([name, held]) => `${name}: ${held}`).join(", ");
  return h("span", { class: "bar long", role: "img", "aria-label": text, title: text }, entries.map(([name, held]) => part(held / total, nodeColour(name))));
}

// grid makes a table. A column is [heading, what to show of an item, class].
export function grid(columns, items, whenEmpty, classOf = () => undefined) {
  if (items.length === 0) return h("p", { class: "quiet" }, whenEmpty);
  return h("div", { class: "scroll" }, h("table", {},
    h("thead", {}, h("tr", {}, columns.map(([heading, , kind]) => h("th", { scope: "col", class: kind }, heading)))),
    h("tbody", {}, items.map((item) => h("tr", { class: classOf(item) }, columns.map(([, show, kind]) => h("td", { class: kind }, show(item))))))));
}

// choice makes buttons of which one is pressed. options maps each value to its label.
export function choice(label, options, chosen, choose) {
  const group = h("span", { class: "choice", role: "group", "aria-label": label });
  for (const [value, text] of Object.entries(options)) {
    const onclick = ({ target }) => {
      for (const button of group.children) button.setAttribute("aria-pressed", button === target);
      choose(value);
    };
    group.append(h("button", { type: "button", "aria-pressed": String(value === chosen), onclick }, text));
  }
  return group;
}

// step makes a button that can be turned off without losing the focus, as a disabled one would.
export function step(label, act) {
  const button = h("button", { type: "button", "aria-disabled": "true", onclick: () => button.ariaDisabled === "true" || act() }, label);
  button.allow = (allowed) => button.setAttribute("aria-disabled", !allowed);
  return button;
}

export const field = (label, name, value = "") =>
  h("label", {}, label, h("input", { type: "text", name, value, spellcheck: "false", autocomplete: "off" }));

// form calls submit with its fields by name.
export function form(submit, ...children) {
  const onsubmit = (event) => {
    event.preventDefault();
    submit(Object.fromEntries(new FormData(event.target)));
  };
  return h("form", { class: "row", onsubmit }, children);
}
