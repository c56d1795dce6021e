const data = JSON.parse(one("#data").textContent);
const [classFilter, kindFilter] = [one("#class-filter"), one("#kind-filter")];
// More captions than this would hide the picture. The others show under the pointer.
const MOST_CAPTIONS = 8;
const wanted = { label: "", kind: "" };

const asMark = ([place, label, outcome, other, confidence]) => (
  { place, label, kind: data.outcomes[outcome], other, confidence }
);
const cards = data.cards.map((sides) => sides.map((marks) => marks.map(asMark)));

function isWanted({ label, kind, other }) {
  const labels = kind === "wrong_class" ? [label, other] : [label];
  return (
    !["right", "ignored"].includes(kind) &&
    ["", kind].includes(wanted.kind) &&
    (wanted.label === "" || labels.includes(+wanted.label))
  );
}

function boxElement({ place: [left, top, width, height], label, kind, confidence }, style) {
  const box = document.createElement("div");
  box.className = `box ${style}`;
  Object.assign(box.style, { left: `${left}%`, top: `${top}%`, width: `${width}%`, height: `${height}%` });
  // Small boxes lie on top, where the pointer can reach them.
  box.style.setProperty("--layer", Math.round(10000 - width * height));
  box.classList.toggle("at-top", top < 8);
  box.classList.toggle("at-right", left > 55);
  const caption = box.appendChild(document.createElement("span"));
  caption.textContent = `${data.classes[label]} ${confidence}`.trim();
  box.title = `${caption.textContent}: ${kind === "ignored" ? "not counted" : kind.replace("_", " ")}`;
  return box;
}

function drawCard(card, index) {
  const isFiltered = wanted.label !== "" || wanted.kind !== "";
  all(".picture", card).forEach((picture, side) => {
    const marks = cards[index][side];
    const errors = marks.filter(isWanted);
    const isSparse = !isFiltered && marks.length <= MOST_CAPTIONS / 2;
    const captioned = isSparse ? marks : errors.slice(0, MOST_CAPTIONS);
    const boxes = marks.map((mark) => {
      const box = boxElement(mark, mark.kind);
      box.classList.toggle("captioned", captioned.includes(mark));
      box.classList.toggle("faded", isFiltered && !isWanted(mark));
      return box;
    });
    picture.replaceChildren(one("img", picture), ...boxes);
  });
}

function drawSuspect(card, index) {
  const [truth, mark] = [data.suspects[index][0].map(asMark), asMark(data.suspects[index][1])];
  one(".picture", card).append(...truth.map((each) => boxElement(each, "label")), boxElement(mark, mark.kind));
}

function wantedErrors(_, index) {
  const [truth, boxes] = cards[index].map((marks) => marks.filter(isWanted));
  return boxes.length + truth.filter((mark) => mark.kind === "missed").length;
}

const showCards = cards.length ? gallery(one("#images"), 10, drawCard) : () => {};

function select(label, kind) {
  Object.assign(wanted, { label, kind });
  if (cards.length) [classFilter.value, kindFilter.value] = [label, kind];
  all("tr[data-class]").forEach((row) => row.classList.toggle("selected", row.dataset.class === label));
  const curves = label in data.curves ? [data.curves[label]] : Object.values(data.curves);
  one("#charted").textContent = label in data.curves ? data.classes[label] : "All classes";
  drawRanking(curves);
  if (data.axis) drawSweep(curves, data.axis);
  showCards(label === "" && kind === "" ? undefined : wantedErrors);
}

function visit(label, kind) {
  select(label, kind);
  one("#images").scrollIntoView();
}

for (const filter of all(".filters select")) {
  filter.addEventListener("change", () => select(classFilter.value, kindFilter.value));
}
onClick("tr[data-class]", (row) => select(row.dataset.class, ""));
onClick("[data-kind]", (button) => visit("", button.dataset.kind));
onClick("[data-truth]", ({ dataset: { truth, given } }) => {
  const label = [truth, given].find((each) => each >= 0) ?? "";
  // Several kinds of error end in the background's row and column.
  visit(label, [truth, given].includes("-1") ? "" : "wrong_class");
});
select("", "");
if (data.suspects.length) gallery(one("#labels"), 15, drawSuspect)();
