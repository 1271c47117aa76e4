// Sorts a survey's tables, and opens a qubit's card. Data only ever enter the page as text.
"use strict";

const cards = JSON.parse(document.getElementById("cards").textContent);
const [WIDTH, HEIGHT, LEFT, BOTTOM, MARGIN] = [460, 280, 44, 40, 22];

function add(parent, tag, attributes = {}, text = "") {
  const isDrawn = tag === "svg" || parent instanceof SVGElement;
  const child = document.createElementNS(isDrawn ? "http://www.w3.org/2000/svg" : document.body.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return parent.appendChild(child);
}

function plot(parent, panel) {
  const svg = add(parent, "svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "font-size": 13, role: "img" });
  const end = Math.max(...panel.times) || 1;
  const low = Math.min(...panel.measured) < -0.05 ? -1 : 0;
  const x = (time) => LEFT + (time / end) * (WIDTH - LEFT - MARGIN);
  const y = (value) => HEIGHT - BOTTOM - ((value - low) / (1 - low)) * (HEIGHT - BOTTOM - MARGIN);
  for (const value of [low, (1 + low) / 2, 1]) {
    add(svg, "line", { x1: x(0), x2: x(end), y1: y(value), y2: y(value), stroke: "#ddd" });
    add(svg, "text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, value);
  }
  const step = [1, 2, 5, 10].map((n) => n * 10 ** Math.floor(Math.log10(end / 6))).find((n) => n >= end / 6);
  for (let time = 0; time <= end; time += step) {
    add(svg, "text", { x: x(time), y: y(low) + 17, "text-anchor": "middle" }, +time.toPrecision(3));
  }
  add(svg, "text", { x: x(end / 2), y: HEIGHT - 4, "text-anchor": "middle" }, "Delay (µs)");
  add(svg, "text", { x: LEFT, y: 13, "font-weight": 600 }, panel.title);
  for (const [values, stroke, dashes] of [[panel.memoryless, "#8a8a8a", "5 4"], [panel.model, "black", "none"]]) {
    const points = values.map((value, k) => `${x(panel.times[k])},${y(value)}`).join(" ");
    add(svg, "polyline", { points, stroke, fill: "none", "stroke-dasharray": dashes });
  }
  panel.measured.forEach((value, k) => add(svg, "circle", { cx: x(panel.delays[k]), cy: y(value), r: 3, fill: "#0072b2" }));
}

function openCard(qubit) {
  const [card, place] = [cards[qubit], document.getElementById("card")];
  place.replaceChildren();
  add(place, "h2", {}, `Qubit ${qubit}`);
  card.sentences.forEach((sentence, k) => add(place, "p", k ? {} : { class: "verdict" }, sentence));
  const panels = add(place, "div", { class: "panels" });
  card.panels.forEach((panel) => plot(panels, panel));
  if (card.panels.length) {
    add(place, "p", { class: "reading" }, "Points are data, the solid line is the fitted model, and the dashed one is T1 and T2 alone.");
  }
  const table = add(place, "table");
  for (const [label, qubits, value, doubt] of card.table) {
    const row = add(table, "tr", doubt ? { class: "bad" } : {});
    [label, qubits, value].forEach((text) => add(row, "td", {}, text));
    add(row, "td", { class: "remark" }, doubt);
  }
  document.querySelector("dialog").showModal();
}

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const body = heading.closest("table").tBodies[0];
  const key = (row) => row.cells[heading.cellIndex].dataset.order ?? row.cells[heading.cellIndex].textContent;
  // Empty cells stay last in either direction.
  const compare = (a, b) => (a === "") - (b === "") || sign * (isNaN(a - b) ? a.localeCompare(b) : a - b);
  body.append(...[...body.rows].sort((a, b) => compare(key(a), key(b))));
}

function activate(event) {
  const [heading, qubit] = [event.target.closest(".sortable th"), event.target.closest("[data-qubit]")];
  if (heading && event.type === "click") sortBy(heading);
  if (qubit && (event.type === "click" || event.key === "Enter")) {
    event.preventDefault();
    openCard(qubit.dataset.qubit);
  }
}

document.addEventListener("click", activate);
document.addEventListener("keydown", activate);
