const [classFilter, kindFilter] = [one("#class-filter"), one("#kind-filter")];
const showMistakes = gallery(one("#images"), 20);
const isWanted = ({ dataset }) =>
  ["", dataset.label].includes(classFilter.value) && ["", dataset.kind].includes(kindFilter.value);
const filter = () => showMistakes((card) => all("[data-kind]", card).some(isWanted));

[classFilter, kindFilter].forEach((each) => each.addEventListener("change", filter));
onClick("[data-class]", ({ dataset }) => {
  classFilter.value = dataset.class;
  filter();
  one("#images").scrollIntoView();
});
filter();
