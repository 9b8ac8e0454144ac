// A trend as SVG. No line is ever drawn across a gap.

import { h, show, svg } from "./dom.js";
import { dateTime, local, rounded, valueText, withUnit, words } from "./format.js";

/** @import {Tag} from "./api.js" */
/**
 * @typedef {{time: string, min: number, max: number, last: number, uncertain?: boolean}} Point
 * @typedef {{from: string, to: string, reason: string}} Gap
 * @typedef {{from: string, to: string, step: number, points: Point[], gaps: Gap[]}} Trend
 * @typedef {(number: number) => number} Scale
 */

const [TOP, RIGHT, BOTTOM] = [12, 12, 28];
const CHARACTER_WIDTH = 7;
const DAY = 86_400_000;
const TIME_STEPS = [
  15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400, 172_800,
];

/** @param {HTMLElement} host */
export function chart(host) {
  /** @type {number | undefined} */
  let pointer;
  let redraw = () => {};
  host.onpointermove = host.onpointerdown = (event) => {
    pointer = event.clientX - host.getBoundingClientRect().left;
    redraw();
  };
  host.onpointerleave = (event) => {
    // A finger leaves as soon as it has pointed.
    if (event.pointerType === "mouse") pointer = undefined;
    redraw();
  };
  return {
    /** @type {(trend: Trend, tag: Tag) => void} */
    draw(trend, tag) {
      redraw = () => show(host, picture(trend, tag, host.clientWidth, pointer));
      redraw();
    },
    /** @param {HTMLElement} element */
    replaceWith(element) {
      redraw = () => {};
      show(host, element);
    },
  };
}

/**
 * @param {Trend} trend
 * @param {Tag} tag
 * @param {number} width
 * @param {number | undefined} pointer
 */
function picture(trend, tag, width, pointer) {
  const height = width < 600 ? 260 : 380;
  const [from, to] = [Date.parse(trend.from), Date.parse(trend.to)];
  const { low, high, ticks } = valueAxis(trend.points, tag);
  const left = 16 + CHARACTER_WIDTH * Math.max(2, ...ticks.map((tick) => name(tag, tick).length));
  const [right, bottom] = [width - RIGHT, height - BOTTOM];
  /** @type {Scale} */
  const x = (time) => left + ((Math.min(time, to) - from) / (to - from)) * (right - left);
  /** @type {Scale} */
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - TOP);

  const gaps = trend.gaps.flatMap((gap) => {
    const [start, end] = [x(Date.parse(gap.from)), x(Date.parse(gap.to))];
    const text = words(gap.reason);
    const shade = { x: start, y: TOP, width: Math.max(1, end - start), height: bottom - TOP };
    const fits = end - start > CHARACTER_WIDTH * text.length + 8;
    return [
      svg("rect", { class: `gap ${gap.reason}`, ...shade }),
      fits && svg("text", { class: "middle", x: (start + end) / 2, y: TOP + 20 }, text),
    ];
  });
  const levels = ticks.flatMap((tick) => [
    svg("line", { x1: left, x2: right, y1: y(tick), y2: y(tick) }),
    svg("text", { class: "end", x: left - 8, y: y(tick) + 4 }, name(tag, tick)),
  ]);
  const times = timeAxis(from, to, (right - left) / 80)
    .filter(({ time }) => x(time) < width - 24)
    .flatMap(({ time, text }) => [
      svg("line", { x1: x(time), x2: x(time), y1: TOP, y2: bottom }),
      svg("text", { class: "middle", x: x(time), y: height - 8 }, text),
    ]);
  const doubtful = { ...trend, points: trend.points.filter((point) => point.uncertain) };
  const isPointing = pointer !== undefined && pointer >= left && pointer <= right;
  const pointed = isPointing && from + ((pointer - left) / (right - left)) * (to - from);
  return [
    h(
      "p",
      { class: "readout" },
      pointed === false ? extremes(trend, tag) : readout(trend, tag, pointed),
    ),
    svg(
      "svg",
      { width, height, role: "img", "aria-label": `Trend of ${tag.label}` },
      svg("g", {}, gaps),
      svg("g", {}, levels, times),
      svg("path", { class: "curve", d: curve(trend, x, y) }),
      svg("path", { class: "curve uncertain", d: curve(doubtful, x, y) }),
      isPointing &&
        svg("line", { class: "pointer", x1: pointer, x2: pointer, y1: TOP, y2: bottom }),
    ),
  ];
}

/**
 * @param {Trend} trend
 * @param {Scale} x
 * @param {Scale} y
 */
function curve({ points, gaps, step }, x, y) {
  const breaks = gaps.map((gap) => [Date.parse(gap.from), Date.parse(gap.to)]);
  let path = "";
  let [reached, level] = [NaN, NaN];
  for (const { time, min, max, last } of points) {
    let [start, end] = [Date.parse(time), Date.parse(time) + step];
    for (const [from = 0, to = 0] of breaks) {
      if (from <= start && to > start && to < end) start = to;
      else if (from >= start && from < end) end = from;
    }
    const extremes = level > last ? [max, min] : [min, max];
    const stroke = [...extremes, last].map(
      (value) => `${x(start).toFixed(1)} ${y(value).toFixed(1)}`,
    );
    path += `${start === reached ? "L" : "M"}${stroke.join("L")}H${x(end).toFixed(1)}`;
    [reached, level] = [end, last];
  }
  return path;
}

/**
 * @param {Tag} tag
 * @param {number} number
 */
function name(tag, number) {
  if (tag.type === "boolean") return valueText(tag, number === 1);
  return tag.states?.[number] ?? String(number);
}

/**
 * @param {Point[]} points
 * @param {Tag} tag
 */
function valueAxis(points, tag) {
  if (points.length === 0) return { low: 0, high: 1, ticks: [] };
  const min = Math.min(...points.map((point) => point.min));
  const max = Math.max(...points.map((point) => point.max));
  if (tag.type === "boolean") return { low: -0.25, high: 1.25, ticks: [0, 1] };
  if (tag.states) {
    const ticks = Object.keys(tag.states)
      .map(Number)
      .filter((state) => state >= min && state <= max);
    return { low: min - 0.5, high: max + 0.5, ticks };
  }
  const margin = Math.max(
    (max - min) * 0.08,
    Math.abs(max) * 1e-9,
    max > min ? 0 : Math.abs(max) * 0.01 || 1,
  );
  const [low, high] = [min - margin, max + margin];
  const decade = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = decade * ([1, 2, 5].find((times) => (high - low) / (decade * times) <= 6) ?? 10);
  const ticks = Array.from({ length: 7 }, (_, place) => (Math.ceil(low / step) + place) * step);
  return {
    low,
    high,
    ticks: ticks.filter((tick) => tick <= high).map((tick) => Number(tick.toPrecision(12))),
  };
}

/**
 * Round times of the browser's zone.
 * @param {number} from
 * @param {number} to
 * @param {number} room For so many.
 */
function timeAxis(from, to, room) {
  const step =
    1000 * (TIME_STEPS.find((seconds) => (to - from) / seconds / 1000 <= room) ?? 345_600);
  const shift = (/** @type {number} */ time) => new Date(time).getTimezoneOffset() * 60_000;
  const ticks = [];
  for (
    let wall = Math.ceil((from - shift(from)) / step) * step;
    wall + shift(wall) <= to;
    wall += step
  ) {
    const time = wall + shift(wall);
    const text = local(time);
    ticks.push({
      time,
      text: wall % DAY === 0 ? text.slice(0, 10) : text.slice(11, step < 60_000 ? 19 : 16),
    });
  }
  return ticks.filter(({ time }) => time >= from);
}

/**
 * @param {Tag} tag
 * @param {number} min
 * @param {number} max
 */
function between(tag, min, max) {
  const isNamed = tag.type === "boolean" || tag.states;
  const upper = isNamed ? name(tag, max) : withUnit(tag, rounded(max));
  return min === max ? upper : `${name(tag, rounded(min))} to ${upper}`;
}

/**
 * @param {Trend} trend
 * @param {Tag} tag
 */
function extremes({ points }, tag) {
  if (points.length === 0) return "No values in this time";
  const min = Math.min(...points.map((point) => point.min));
  return `In this time: ${between(tag, min, Math.max(...points.map((point) => point.max)))}`;
}

/**
 * @param {Trend} trend
 * @param {Tag} tag
 * @param {number} time
 */
function readout({ points, gaps }, tag, time) {
  const gap = gaps.find(({ from, to }) => Date.parse(from) <= time && time < Date.parse(to));
  const point = points.filter((each) => Date.parse(each.time) <= time).pop();
  const value =
    point && between(tag, point.min, point.max) + (point.uncertain ? ", out of range" : "");
  return `${dateTime(time)}: ${gap ? words(gap.reason) : (value ?? "–")}`;
}
