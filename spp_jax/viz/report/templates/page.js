// What both kinds of report have: sorted tables, galleries and the enlarged view.
// Names reach the page only as text, never as markup.
"use strict";

const one = (selector, within = document) => within.querySelector(selector);
const all = (selector, within = document) => [...within.querySelectorAll(selector)];

function onClick(selector, act) {
  document.addEventListener("click", (event) => {
    const target = event.target.closest(selector);
    if (target) act(target);
  });
}

onClick(".sortable thead th", (heading) => {
  const table = heading.closest("table");
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  all("thead th", table).forEach((each) => each.removeAttribute("aria-sort"));
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const compare = (first, second) => {
    const [a, b] = [first, second].map((row) => row.cells[heading.cellIndex]);
    return a.dataset.value ? a.dataset.value - b.dataset.value : a.textContent.localeCompare(b.textContent);
  };
  table.tBodies[0].append(...[...table.tBodies[0].rows].sort((a, b) => sign * compare(a, b)));
});

// Gives a function that shows a section's cards of weight above zero, heaviest first, a few at a
// time. `prepare` is called only on those that are shown, which keeps a large report quick.
function gallery(section, step, prepare = () => {}) {
  const cards = all(".card", section);
  const [more, status] = [one(".more", section), one("output", section)];
  let chosen, shown;
  function showMore() {
    for (const index of chosen.slice(shown, shown + step)) {
      cards[index].hidden = false;
      cards[index].parentNode.append(cards[index]);
      prepare(cards[index], index);
    }
    shown = Math.min(shown + step, chosen.length);
    more.hidden = shown === chosen.length;
    if (status) status.value = shown ? `Showing ${shown} of ${chosen.length}` : "No picture has such an error";
  }
  more.addEventListener("click", showMore);
  return (weigh = () => 1) => {
    const weights = cards.map(weigh);
    chosen = [...cards.keys()].filter((index) => weights[index]).sort((a, b) => weights[b] - weights[a]);
    shown = 0;
    cards.forEach((card) => (card.hidden = true));
    showMore();
  };
}

const enlarged = one("#enlarged");
onClick("main .card", (card) => {
  if (!getSelection().isCollapsed) return; // A file's name is being copied.
  one("div", enlarged).replaceChildren(card.cloneNode(true));
  enlarged.showModal();
});
enlarged.addEventListener("click", (event) => event.target === enlarged && enlarged.close());
document.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !event.target.matches("main .card")) return;
  event.preventDefault();
  event.target.click();
});
