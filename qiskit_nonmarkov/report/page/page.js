// Opens the cards of a chip as dialogs, and sorts and filters its tables. It adds no content.
"use strict";

// The address names the open card. So Back closes it, and a link to it can be sent on.
function showCard() {
  const card = document.getElementById(location.hash.slice(1));
  const open = document.querySelector("dialog[open]");
  if (open === card) return;
  open?.close();
  if (card instanceof HTMLDialogElement) card.showModal();
}

function openCard(id) {
  if (!(document.getElementById(id) instanceof HTMLDialogElement)) return false;
  // All cards that are opened in a row take one step of the history.
  if (document.querySelector("dialog[open]")) history.replaceState(history.state, "", `#${id}`);
  else history.pushState("card", "", `#${id}`);
  showCard();
  return true;
}

function leaveCard() {
  // Without a step of our own, the card came with the address, and Back would leave the page.
  if (history.state === "card") history.back();
  else location.replace("#decisions");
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

// A query of numbers alone, as "qubits 3 and 5" or "16-17", finds those qubits and their edges.
// Any other is a phrase, which is looked for in the row and on its card, without a plural's s.
function parsed(query) {
  const text = query.trim().toLowerCase().replace(/\s+/g, " ");
  const isOfNumbers = /^(qubits?|edges?|q|and|[\d ,–-])*$/.test(text);
  if (isOfNumbers) return { numbers: text.match(/\d+/g) ?? [], phrase: "" };
  return { numbers: [], phrase: text.replace(/(\w{3})s$/, "$1") };
}

function matches(row, { numbers, phrase }) {
  const qubits = row.cells[0].textContent.split("–");
  const isNamed = numbers.every((n) => qubits.includes(n)) || qubits.every((q) => numbers.includes(q));
  const card = document.getElementById(row.querySelector("a").hash.slice(1));
  return isNamed && [row, card].some((place) => place.textContent.toLowerCase().includes(phrase));
}

function filter(listing) {
  const query = parsed(listing.querySelector("input").value);
  const tag = listing.querySelector("select").value;
  const rows = [...listing.querySelector("tbody").rows];
  for (const row of rows) {
    const isShown = row.dataset.tags.includes(tag) && matches(row, query);
    row.classList.toggle("filtered-out", !isShown);
  }
  const shown = rows.filter((row) => !row.classList.contains("filtered-out"));
  listing.querySelector("output").textContent = `${shown.length} of ${rows.length} shown`;
}

document.addEventListener("click", (event) => {
  const heading = event.target.closest(".listing thead th");
  const link = event.target.closest("a[href]") ?? event.target.closest(".listing tbody tr")?.querySelector("a");
  if (heading) {
    sortBy(heading);
  } else if (link?.matches(".close")) {
    event.preventDefault();
    leaveCard();
  } else if (link && openCard(link.getAttribute("href").slice(1))) {
    event.preventDefault();
  }
});
document.addEventListener("input", (event) => {
  const listing = event.target.closest(".listing");
  if (listing) filter(listing);
});
// Escape
document.addEventListener("cancel", (event) => { event.preventDefault(); leaveCard(); }, true);
window.addEventListener("popstate", showCard);
window.addEventListener("beforeprint", () => document.querySelector("dialog[open]")?.close());
window.addEventListener("afterprint", showCard);
showCard();
