// Opens the cards of a chip as dialogs, and sorts and filters its tables. It adds no content.
"use strict";

function openCard(id) {
  const card = document.getElementById(id);
  if (!(card instanceof HTMLDialogElement)) return false;
  document.querySelector("dialog[open]")?.close();
  card.showModal();
  return true;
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

// A number finds that qubit and its edges, and not every value with those digits.
function hasWord(row, word) {
  if (/^\d+$/.test(word)) return row.cells[0].textContent.split("–").includes(word);
  return row.textContent.toLowerCase().includes(word);
}

function filter(listing) {
  const words = listing.querySelector("input").value.toLowerCase().replace(/(\d)[-–](?=\d)/g, "$1 ").split(/[\s,]+/);
  const tag = listing.querySelector("select").value;
  const rows = [...listing.querySelector("tbody").rows];
  for (const row of rows) {
    const isShown = row.dataset.tags.includes(tag) && words.every((word) => hasWord(row, word));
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
    const card = link.closest("dialog");
    // A card that the address has opened closes when the link changes the address.
    if (!card.matches(":target")) event.preventDefault();
    card.close();
  } else if (link && openCard(link.getAttribute("href").slice(1))) {
    event.preventDefault();
  }
});
document.addEventListener("input", (event) => {
  const listing = event.target.closest(".listing");
  if (listing) filter(listing);
});
window.addEventListener("beforeprint", () => document.querySelector("dialog[open]")?.close());
