const data = JSON.parse(one("#data").textContent);
const [classFilter, kindFilter] = [one("#class-filter"), one("#kind-filter")];
// Captions may cover this share of a picture. The others show under the pointer.
const CAPTIONED_SHARE = 0.12;
// Of more right boxes than this, the captions would draw the eye from the errors.
const FEW_ENOUGH_TO_CAPTION = 6;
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

const overlap = (a, b) =>
  Math.max(0, Math.min(a.right, b.right) - Math.max(a.left, b.left)) *
  Math.max(0, Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top));
const area = (place) => place.width * place.height;

// Errors first, and no caption over another, or over much of an error's box.
function placeCaptions(picture) {
  const errors = all(".box:not(.faded, .right, .ignored)", picture);
  const right = all(".box.right:not(.faded)", picture);
  const boxes = [...errors, ...(right.length <= FEW_ENOUGH_TO_CAPTION ? right : [])].slice(0, 100);
  boxes.forEach((box) => box.classList.add("captioned"));
  const outlines = errors.map((box) => box.getBoundingClientRect());
  const places = boxes.map((box) => box.firstChild.getBoundingClientRect());
  let room = CAPTIONED_SHARE * area(picture.getBoundingClientRect());
  const taken = [];
  places.forEach((place, index) => {
    const hides = (outline, other) => other !== index && overlap(place, outline) > 0.4 * area(outline);
    const fits = room > 0 && !taken.some((each) => overlap(place, each)) && !outlines.some(hides);
    boxes[index].classList.toggle("captioned", fits);
    if (!fits) return;
    room -= area(place);
    taken.push(place);
  });
}

function drawCard(card, index) {
  const isFiltered = wanted.label !== "" || wanted.kind !== "";
  all(".picture", card).forEach((picture, side) => {
    const boxes = cards[index][side].map((mark) =>
      boxElement(mark, isFiltered && !isWanted(mark) ? `${mark.kind} faded` : mark.kind),
    );
    picture.replaceChildren(one("img", picture), ...boxes);
    placeCaptions(picture);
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
onClick("#images .card", () => all(".picture", enlarged).forEach(placeCaptions));
select("", "");
if (data.suspects.length) gallery(one("#labels"), 15, drawSuspect)();
