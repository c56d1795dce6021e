const filters = [one("#class-filter"), one("#given-filter")];
const showMistakes = gallery(one("#images"), 20);

function filter() {
  showMistakes((card) =>
    card.dataset.classes.split(" ").every((label, side) => ["", label].includes(filters[side].value)),
  );
}

filters.forEach((each) => each.addEventListener("change", filter));
onClick("[data-truth]", ({ dataset }) => {
  [dataset.truth, dataset.given].forEach((label, side) => (filters[side].value = label < 0 ? "" : label));
  filter();
  one("#images").scrollIntoView();
});
filter();
