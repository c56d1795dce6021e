// Line charts whose vertical axis runs from 0 to 100%.
const PLOT = { left: 42, right: 340, top: 14, bottom: 182 };
const asPercent = (share) => `${Math.round(100 * share)}%`;

function chart(svg, [low, high], title, format) {
  svg.replaceChildren();
  const x = (value) => PLOT.left + ((value - low) / (high - low || 1)) * (PLOT.right - PLOT.left);
  const y = (share) => PLOT.bottom - share * (PLOT.bottom - PLOT.top);
  function add(tag, attributes, text = "") {
    const element = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
    element.textContent = text;
  }
  function line(points, style) {
    const known = points.filter(([, share]) => !Number.isNaN(share));
    add("polyline", { class: style, points: known.map(([at, share]) => [x(at), y(share)]).join(" ") });
  }
  for (const share of [0, 0.25, 0.5, 0.75, 1]) {
    const at = low + share * (high - low);
    line([[low, share], [high, share]], "grid");
    add("text", { x: PLOT.left - 6, y: y(share) + 4, "text-anchor": "end" }, asPercent(share));
    add("text", { x: x(at), y: PLOT.bottom + 16, "text-anchor": "middle" }, format(at));
  }
  add("text", { x: x((low + high) / 2), y: PLOT.bottom + 33, "text-anchor": "middle" }, title);
  return {
    line,
    dot: (at, share) => add("circle", { cx: x(at), cy: y(share), r: 4.5 }),
    rule(at, text) {
      line([[at, 0], [at, 1]], "rule");
      add("text", { x: x(at), y: PLOT.top - 4, "text-anchor": "middle" }, text);
    },
  };
}

const sum = (values) => values.reduce((a, b) => a + b, 0);
const addUp = (lists) => lists[0].map((_, index) => sum(lists.map((list) => list[index])));

function drawRanking(curves) {
  const plot = chart(one("#ranking"), [0, 1], "Recall", asPercent);
  const ranked = curves.map((each) => each.precision).filter((each) => each.length);
  const points = (thousandths) => thousandths.map((value, index) => [index / 100, value / 1000]);
  if (ranked.length > 1 && ranked.length <= 30) ranked.forEach((each) => plot.line(points(each), "faint"));
  if (ranked.length) plot.line(points(addUp(ranked).map((value) => value / ranked.length)), "precision");
  const [found, falseAlarms] = addUp(curves.map((each) => each.inUse));
  const hasDot = curves.length === 1 && ranked.length && found + falseAlarms;
  if (hasDot) plot.dot(found / curves[0].objects, found / (found + falseAlarms));
  one("#ranking-note").textContent = !ranked.length
    ? "There is no object of this class to find."
    : `The best precision at each recall, at IoU 0.5${ranked.length > 1 ? ", averaged over the classes" : ""}.` +
      (hasDot ? " The dot is the threshold in use." : "");
}

function drawSweep(curves, { thresholds, isConfidence, inUse }) {
  const range = isConfidence ? [0, 1] : [thresholds[0], thresholds.at(-1)];
  const format = isConfidence ? asPercent : (value) => +value.toPrecision(2);
  const plot = chart(one("#sweep"), range, isConfidence ? "Least confidence" : "Least score", format);
  const [found, wrong] = ["found", "falseAlarms"].map((key) => addUp(curves.map((each) => each[key])));
  const objects = sum(curves.map((each) => each.objects));
  const lines = {
    precision: found.map((count, index) => count / (count + wrong[index])),
    recall: found.map((count) => count / objects),
    f1: found.map((count, index) => (2 * count) / (count + wrong[index] + objects)),
  };
  if (inUse !== null) plot.rule(Math.min(Math.max(inUse, range[0]), range[1]), "in use");
  for (const [style, shares] of Object.entries(lines)) {
    plot.line(shares.map((share, index) => [thresholds[index], share]), style);
  }
  const best = Math.max(...lines.f1);
  const flag = `${isConfidence ? "--conf " : "--threshold="}${thresholds[lines.f1.indexOf(best)]}`;
  const code = Object.assign(document.createElement("code"), { textContent: flag });
  const note = [`On these images, F1 peaks at ${(100 * best).toFixed(1)}% with `, code];
  one("#sweep-note").replaceChildren(...(best > 0 ? note : []));
}
