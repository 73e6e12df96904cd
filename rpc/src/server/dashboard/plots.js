// Four plots with a line for each topic. Their history is the page's own, so the node keeps none.

import { byId, bytes, html, number, put, svg } from "./text.js";

/** @import {Topic, View} from "./rpc.js" */

const HISTORY_MS = 120_000;
/** A rate is the average over this many samples, or blocks would be all spikes. */
const SMOOTHING = 4;

/** @type {{title: string, isRate: boolean, read: (topic: Topic) => number | undefined, word: (value: number) => string}[]} */
const PLOTS = [
  { title: "Received", isRate: true, read: (topic) => topic.bytesIn, word: (value) => `${bytes(value)}/s` },
  { title: "Sent", isRate: true, read: (topic) => topic.bytesOut, word: (value) => `${bytes(value)}/s` },
  { title: "Credits held", isRate: false, read: (topic) => topic.gossip?.creditsHeld, word: number },
  {
    title: "Duplicates",
    isRate: true,
    read: (topic) => topic.gossip?.duplicates,
    word: (value) => `${number(value)}/s`,
  },
];

/** @type {{at: number, uptime: number, topics: Topic[]}[]} */
let samples = [];

/** @param {View} view */
export function showPlots({ topics, status }) {
  const at = performance.now();
  // A node that has restarted counts from zero again.
  samples = samples.filter((old) => old.at > at - HISTORY_MS && old.uptime <= status.uptimeSecs);
  samples.push({ at, uptime: status.uptimeSecs, topics });
  put(byId("plots"), ...PLOTS.map((plot) => draw(plot, topics, at)));
}

/** @param {(typeof PLOTS)[number]} plot @param {number} topic */
function points({ isRate, read }, topic) {
  const values = samples.map(({ at, topics }) => ({ at, value: read(topics[topic]) ?? 0 }));
  if (!isRate) return values;
  return values.slice(1).map(({ at, value }, place) => {
    const before = values[Math.max(0, place + 1 - SMOOTHING)];
    return { at, value: (Math.max(0, value - before.value) * 1000) / (at - before.at) };
  });
}

/** @param {(typeof PLOTS)[number]} plot @param {Topic[]} topics @param {number} now */
function draw(plot, topics, now) {
  const series = topics
    .map((topic, place) => ({ topic, colour: `series-${place}`, points: points(plot, place) }))
    .filter(({ topic }) => topic.gossip || plot.read(topic));
  const top = Math.max(1, ...series.flatMap(({ points }) => points.map(({ value }) => value)));
  // Until there are two minutes to show, what there is fills the width.
  const width = Math.max(10_000, now - samples[0].at);
  const lines = series.map(({ colour, points }) => {
    const places = points.map(({ at, value }) => `${1 - (now - at) / width},${1 - value / top}`);
    return svg("polyline", { class: colour, points: places.join(" ") });
  });
  const legend = series.map(({ topic, colour, points }) =>
    html(
      "li",
      { class: colour },
      topic.name,
      html("span", {}, points.length ? plot.word(points[points.length - 1].value) : "…"),
    ),
  );
  return html(
    "div",
    {},
    html("div", { class: "bar" }, html("h3", {}, plot.title), html("p", { class: "top" }, `top: ${plot.word(top)}`)),
    svg("svg", { viewBox: "0 0 1 1", preserveAspectRatio: "none", "aria-hidden": "true" }, ...lines),
    html("ul", {}, ...legend),
  );
}
