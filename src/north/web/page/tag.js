// One tag: its value, its trend and its history to download.

import { Refusal, address, get } from "./api.js";
import { chart } from "./chart.js";
import { h, show } from "./dom.js";
import { age, dateTime, local, sentence, words } from "./format.js";
import { card, empty, facts, link, qualityPill, reading, table } from "./parts.js";
import { writeButton } from "./write.js";

/** @import {Tag, TagPage} from "./api.js" */
/** @import {Trend} from "./chart.js" */
/** @import {Now, Route, View} from "./parts.js" */

const MINUTE = 60_000;
const SPANS = Object.entries({
  "2 min": 2 * MINUTE,
  "15 min": 15 * MINUTE,
  "1 h": 60 * MINUTE,
  "8 h": 480 * MINUTE,
  "1 d": 1440 * MINUTE,
  "7 d": 7 * 1440 * MINUTE,
});
const MAX_TEXTS = 200;

/**
 * @param {Route} route
 * @returns {View}
 */
export function tagView({ name, refresh }) {
  /** @type {TagPage | undefined} */
  let page;
  let span = 0;
  /** The window's end; undefined while it follows the present. @type {number | undefined} */
  let end;
  /** @type {{trend?: Trend, samples?: Tag[], error?: string}} */
  let past = {};
  let pastIsDue = 0;
  let pastLoads = 0;

  const [head, spans, download, plot] = [
    h("div"),
    h("div", { class: "spans" }),
    h("span"),
    h("div", { class: "plot" }),
  ];
  const until = h("input", { type: "datetime-local", "aria-label": "Until" });
  const trend = chart(plot);
  const tools = h("div", { class: "toolbar" }, spans, until, download);
  const pastCard = h("section", { class: "card history", hidden: true }, tools, plot);

  const present = () => Date.parse(page?.time ?? "");
  const period = () => ({ last: `${span}ms`, to: end && new Date(end).toISOString() });
  /** @type {(newSpan: number, newEnd: number | undefined) => void} */
  const move = (newSpan, newEnd) => {
    [span, end, pastIsDue] = [newSpan, newEnd && newEnd < present() ? newEnd : undefined, 0];
    refresh();
  };
  until.onchange = () => move(span, Date.parse(until.value) || undefined);

  /** @param {Tag} tag */
  async function loadPast(tag) {
    const own = ++pastLoads;
    pastIsDue = Infinity;
    const points = Math.max(50, Math.min(1000, Math.round((plot.clientWidth || innerWidth) / 2)));
    const asking =
      tag.type === "text"
        ? get(`history/${name}`, { ...period(), limit: MAX_TEXTS })
        : get(`trend/${name}`, { ...period(), points }).then((found) => ({ trend: found }));
    const found = await asking.catch((error) => ({
      error:
        error instanceof Refusal ? sentence(error.message) : "The history could not be loaded.",
    }));
    if (own !== pastLoads) return;
    past = found;
    if (pastIsDue > 0) pastIsDue = Date.now() + (past.error ? 0 : span / points);
    drawPast(tag);
  }

  /** @param {Tag} tag */
  function drawPast(tag) {
    if (past.trend) trend.draw(past.trend, tag);
    else trend.replaceWith(past.samples ? texts(past.samples) : empty(past.error ?? "Loading…"));
  }

  function drawTools() {
    const choice = SPANS.map(([text, each]) =>
      h("button", { "aria-pressed": String(each === span), onclick: () => move(each, end) }, text),
    );
    const step = (/** @type {number} */ by) => () =>
      move(span, (end ?? present()) + (by * span) / 2);
    show(
      spans,
      h("div", { class: "segments" }, choice),
      h(
        "div",
        { class: "segments" },
        h("button", { "aria-label": "Earlier", onclick: step(-1) }, "‹"),
        h("button", { "aria-label": "Later", disabled: !end, onclick: step(1) }, "›"),
        h("button", { "aria-pressed": String(!end), onclick: () => move(span, undefined) }, "Now"),
      ),
    );
    if (document.activeElement !== until) until.value = local(end ?? present()).slice(0, 16);
    const format = (1.5).toLocaleString().includes(",") ? "csv-semicolon" : "csv";
    const href = address(`history/${name}`, { ...period(), format });
    show(download, h("a", { class: "button", href, download: true }, "Download CSV"));
  }

  const current = () => page?.tags.find((tag) => tag.tag === name);
  return {
    element: h("div", { class: "stack" }, head, pastCard),
    async load({ started, time }) {
      const isYoung = !!started && Date.parse(time) - Date.parse(started) < 3 * MINUTE;
      span ||= (isYoung ? 2 : 15) * MINUTE;
      page = await get("tags", { match: name, limit: 5 });
      const tag = current();
      // Not awaited: a week's trend must not hold up the live value.
      if (tag && !tag.action && Date.now() >= pastIsDue) loadPast(tag);
    },
    draw(now) {
      const tag = current();
      show(
        head,
        tag && page ? summary(tag, page.time, now) : card("No such tag", null, empty(name)),
      );
      pastCard.hidden = !tag || !!tag.action;
      if (!tag || tag.action) return;
      drawTools();
      drawPast(tag);
    },
  };
}

/**
 * @param {Tag} tag
 * @param {string} time
 * @param {Now} now
 */
function summary(tag, time, now) {
  const [device] = tag.tag.match(/^(_line\/)?[^/]*/) ?? [""];
  const since = now.live && tag.reason !== "waiting" && tag.time;
  return h(
    "section",
    { class: "card tag" },
    h(
      "header",
      {},
      h(
        "div",
        {},
        h("h1", {}, tag.label),
        h(
          "code",
          {},
          h("a", { href: link("values", { match: device }) }, device),
          tag.tag.slice(device.length),
        ),
      ),
      h(
        "div",
        { class: "now" },
        !tag.action && reading(tag, now.live),
        qualityPill(tag, now.live),
        writeButton(tag, now),
      ),
    ),
    facts([
      ["Last sample", since ? `${age(since, time)} ago` : "–"],
      ["Type", tag.type],
      ["Range", tag.range ? `${tag.range.join(" to ")} ${tag.unit ?? ""}` : "–"],
      ["Access", tag.access],
    ]),
  );
}

/** @param {Tag[]} samples */
function texts(samples) {
  if (samples.length === 0) return empty("No change in this time.");
  const rows = samples.map(({ time = "", value, reason }) => ({
    key: time,
    cells: [dateTime(time), reason ? words(reason) : String(value)],
  }));
  const cut =
    samples.length === MAX_TEXTS && empty(`The first ${MAX_TEXTS}. The download has them all.`);
  return h("div", {}, table("plain", ["Time", "Text"], rows), cut);
}
