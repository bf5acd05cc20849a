// The live page of a party. It polls /view, and redraws the setpoint, the LCs that are present and the charts.
"use strict";
const POLL_INTERVAL_MS = 1000, TIMEOUT_MS = 5000, HEIGHT = 190, COLOURS = 6;
const STATUS_NOTES = {
  last_plan: "From the rest of its last plan.",
  fallback: "It has no plan for this slot.",
  infeasible: "No plan meets every limit; this is the closest.",
};
const byId = (id) => document.getElementById(id);
const number = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const formatNumber = (value) => (value == null ? "–" : number.format(Math.abs(value) < 1e-5 ? 0 : value).replace("-", "−"));
const withSpaces = (key) => key.replaceAll("_", " ");
let token = "", latest = null, lastResponseAt = null, cursorTime = null, dates = {};

// Creates an HTML element. Everything that a party sends goes in as text, never as markup.
function element(tag, className, ...children) {
  const created = Object.assign(document.createElement(tag), { className });
  created.append(...children);
  return created;
}

function svgElement(tag, attributes, text = "") {
  const created = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) created.setAttribute(name, value);
  created.textContent = text;
  return created;
}

// Rewriting what has not changed would drop a selection, and make a screen reader repeat it.
function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function setListItems(id, items) {
  const texts = (nodes) => JSON.stringify([...nodes].map((node) => node.textContent));
  if (texts(byId(id).children) !== texts(items)) byId(id).replaceChildren(...items);
}

function setTimeZone(timeZone) {
  if (dates.timeZone === timeZone) return;
  const format = (options) => {
    const created = new Intl.DateTimeFormat("en-GB", { timeZone, hourCycle: "h23", ...options });
    return (seconds) => created.format(1000 * seconds);
  };
  const time = { hour: "2-digit", minute: "2-digit" }, day = { day: "numeric", month: "short" };
  dates = { timeZone, time: format(time), day: format(day), full: format({ weekday: "short", ...day, ...time }) };
}

// Returns the value of a series in the slot that contains `time`, if there is one.
function valueAt(series, key, time, slotSeconds) {
  return series.values[key]?.[series.starts.findIndex((start) => start <= time && time < start + slotSeconds)];
}

// Returns each chart's title, unit and keys. Series share a chart only if they share a unit.
function groupIntoCharts({ plan, past, units, kind }) {
  const energy = units.power && `${units.power}h`, price = units.money && energy && `${units.money}/${energy}`;
  const charts = new Map([["Power", units.power], ["Price", price], ["Energy", energy]].map(([title, unit]) => [title, { unit, keys: [] }]));
  const noise = Math.max(1e-5, ...(plan.values.supply ?? []).map((value) => 1e-4 * value));
  for (const key of new Set([...Object.keys(plan.values), ...Object.keys(past.values)])) {
    const last = key.split("/").pop(), values = [...(plan.values[key] ?? []), ...(past.values[key] ?? [])];
    // These only repeat the two signs of its power.
    if (/^(charge|discharge|import|export)$/.test(last) && key.replace(/[^/]*$/, "power") in plan.values) continue;
    if (!["power", "price", "energy"].includes(last) && !values.some((value) => Math.abs(value) > noise)) continue;
    const isPower = kind === "coordinator" || /^(power|output|consumption|reserve|(dis)?charge|import|export)$/.test(last);
    const title = /price$/.test(last) ? "Price" : /energy$/.test(last) ? "Energy" : isPower ? "Power" : withSpaces(last[0].toUpperCase() + last.slice(1));
    if (!charts.has(title)) charts.set(title, { unit: "", keys: [] });
    charts.get(title).keys.push(key);
  }
  return [...charts].filter(([, chart]) => chart.keys.length);
}

// Returns the ticks of a value axis: round numbers in about five steps that cover `values`.
function valueTicks(values, fromZero) {
  let low = values.reduce((a, b) => Math.min(a, b), fromZero || !values.length ? 0 : Infinity);
  let high = values.reduce((a, b) => Math.max(a, b), fromZero || !values.length ? 0 : -Infinity);
  const minRange = 0.02 * Math.max(high, -low);
  if (minRange < 1e-6) [low, high] = [0, 1];
  else if (high - low < minRange) [low, high] = [low - minRange, high + minRange];
  const rough = (high - low) / 5, decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= 0.999 * rough);
  const first = Math.floor(low / step + 0.01), count = Math.ceil(high / step - 0.01) - first + 1;
  return Array.from({ length: count }, (_, index) => (first + index) * step);
}

// Returns the ticks of the time axis, at round times of day in the party's time zone.
function timeTicks(from, to, maxTicks) {
  const minutes = [1, 5, 15, 30, 60, 120, 180, 360, 720, 1440].find((each) => (to - from) / (60 * each) <= maxTicks);
  const step = 60 * (minutes ?? 1440 * Math.ceil((to - from) / 86400 / maxTicks)), ticks = [];
  const sinceRoundTime = (time) => {
    const [hour, minute] = dates.time(time).split(":");
    return (3600 * hour + 60 * minute + (time % 60)) % Math.min(step, 86400);
  };
  for (let time = from - sinceRoundTime(from); time <= to; time += step) {
    const tick = step > 3600 ? time + 3600 - sinceRoundTime(time + 3600) : time;
    if (tick >= from && tick <= to) ticks.push(tick);
  }
  return ticks;
}

// Draws one chart into `card`: the past and the plan of each key, and a legend with the values now or at the cursor.
function drawChart(card, title, { unit, keys }, { view, now }) {
  const { plan, past, slot_seconds: slot } = view, [heading, legend, svg] = card.children;
  const to = Math.max(now, (plan.starts.at(-1) ?? now) + slot);
  const from = Math.max(Math.min(past.starts[0] ?? now, plan.starts[0] ?? now, now), now - Math.max(plan.starts.length, 24) * slot);
  const points = (series, key) => series.starts.map((start, index) => [start, series.values[key]?.[index]])
    .filter(([start, value]) => value != null && start + slot > from && (series === past || start + slot > now || !past.starts.includes(start)));
  const lines = keys.flatMap((key, index) => [past, plan].map((series) => ({ index, series, points: points(series, key) })));
  const marks = valueTicks(lines.flatMap((line) => line.points.map((point) => point[1])), title !== "Price");
  const left = 10 + 7.5 * Math.max(4, ...marks.map((mark) => formatNumber(mark).length));
  const right = svg.clientWidth - 4, top = 18, bottom = HEIGHT - 20;
  const x = (time) => left + ((right - left) * (Math.max(time, from) - from)) / (to - from);
  const y = (value) => bottom - ((bottom - top) * (value - marks[0])) / (marks.at(-1) - marks[0]);
  const verticalLine = (time, kind) => svgElement("line", { x1: x(time), x2: x(time), y1: top, y2: bottom, class: kind });
  const label = (atX, atY, text, anchor = "middle") => svgElement("text", { x: atX, y: atY, "text-anchor": anchor }, text);
  const colour = (node, index) => ((node.style.color = `var(--line${index % COLOURS})`), node);

  const parts = [svgElement("rect", { x: left, y: top, width: Math.max(x(now) - left, 0), height: bottom - top })];
  for (const mark of marks) {
    parts.push(svgElement("line", { x1: left, x2: right, y1: y(mark), y2: y(mark), class: mark ? "" : "marked" }));
    parts.push(label(left - 6, y(mark) + 4, formatNumber(mark), "end"));
  }
  for (const tick of timeTicks(from, to, Math.max((right - left) / 48, 1)).filter((tick) => x(tick) < right - 18)) {
    parts.push(verticalLine(tick, ""), label(x(tick), HEIGHT - 4, dates.time(tick) === "00:00" ? dates.day(tick) : dates.time(tick)));
  }
  for (const { index, series, points } of lines.reverse()) {
    let d = "", before = series === plan && lines.find((line) => line.index === index && line.series === past).points.at(-1);
    for (const [start, value] of points) {
      const joined = before && Math.abs(start - before[0] - slot) < slot / 2;
      if (!d || !joined) d += `M${x(start)} ${y(joined ? before[1] : value)}`;
      // Energy is given at the slot's end, while every other value holds through the slot.
      d += title === "Energy" ? `L${x(start + slot)} ${y(value)}` : `V${y(value)}H${x(start + slot)}`;
      before = [start, value];
    }
    if (d) parts.push(colour(svgElement("path", { d, class: series === plan ? "plan" : "past" }), index));
  }
  parts.push(verticalLine(now, "marked"), label(Math.min(x(now), right - 12), 12, "now"));
  if (x(now) - left > 60) parts.push(label(left, 12, "past", "start"));
  if (right - x(now) > 60) parts.push(label(right, 12, "plan", "end"));
  const time = cursorTime ?? now;
  if (cursorTime != null && from <= time && time <= to) parts.push(verticalLine(time, "marked"));
  svg.replaceChildren(...parts);
  svg.onpointermove = svg.onpointerdown = (event) => {
    const share = (event.clientX - svg.getBoundingClientRect().left - left) / (right - left);
    moveCursor(share >= 0 && share < 1 ? from + share * (to - from) : null);
  };

  heading.textContent = title + (unit ? ` (${unit})` : "") + (cursorTime == null ? "" : ` · ${dates.full(time)}`);
  svg.setAttribute("aria-label", `${title}: the past and the plan`);
  legend.replaceChildren(...keys.map((key, index) => {
    const value = valueAt(past, key, time, slot) ?? valueAt(plan, key, time, slot);
    return element("li", "", colour(element("i", ""), index), `${withSpaces(key)} `, element("b", "", formatNumber(value)), title === "Energy" ? " at the slot's end" : "");
  }));
}

function moveCursor(time) {
  cursorTime = time;
  drawCharts();
}

function drawCharts() {
  if (!latest || byId("live").hidden) return;
  const charts = groupIntoCharts(latest.view), cards = byId("charts");
  while (cards.children.length > charts.length) cards.lastChild.remove();
  while (cards.children.length < charts.length) {
    const svg = svgElement("svg", { role: "img" });
    svg.onpointerleave = () => moveCursor(null);
    cards.append(element("section", "card", element("h2", ""), element("ul", "legend"), svg));
  }
  charts.forEach(([title, chart], index) => drawChart(cards.children[index], title, chart, latest));
}

// Shows the status, and an LC's setpoint or the coordinator's price.
function drawHeadline({ view, now, setpoint }) {
  const { plan, slot_seconds: slot, units } = view;
  const status = setpoint?.status ?? view.statuses[Math.floor((now - plan.starts[0]) / slot)] ?? "no plan";
  setText("status", withSpaces(status));
  byId("status").className = `chip ${status === "optimal" ? "good" : /^(last_plan|feasible|degraded)$/.test(status) ? "doubt" : "bad"}`;
  setText("headline", setpoint ? "Setpoint" : "Price");
  if (setpoint) {
    const way = formatNumber(setpoint.power) === "0" ? "Idle" : setpoint.power > 0 ? "Giving to the bus" : "Taking from the bus";
    setText("figure", `${formatNumber(setpoint.power)} ${units.power}`);
    setText("meaning", `${way} until ${setpoint.valid_until.slice(11, 16)}. ${STATUS_NOTES[status] ?? ""}`);
  } else {
    const at = (key) => formatNumber(valueAt(plan, key, now, slot));
    setText("figure", `${at("price")} ${units.money && units.power && `${units.money}/${units.power}h`}`);
    setText("meaning", status === "no plan" ? "" : `Fixed load ${`${at("fixed_load")} ${units.power}`.trim()}. ${STATUS_NOTES[status] ?? ""}`);
  }
}

function draw() {
  const { view, now, speed, setpoint } = latest;
  setTimeZone(view.timezone);
  document.title = `${view.name} · microdispatch`;
  setText("name", view.name);
  setText("kind", view.kind === view.name ? "" : view.kind);
  setText("clock", `${dates.full(now)} ${view.timezone}${speed === 1 ? "" : ` · simulated, ${formatNumber(speed)}×`}`);
  drawHeadline(latest);
  const parties = Object.entries(view.present).sort((a, b) => a[1] - b[1]);
  setText("attendance", setpoint ? "Link" : `Present: ${parties.filter(([, here]) => here).length} of ${parties.length}`);
  setListItems("present", parties.map(([name, here]) => element("li", `chip ${here ? "good" : "bad"}`, here ? `✓ ${name}` : `${name} is away`)));
  setText("planned", view.planned_at == null ? "" : `Last planned ${dates.full(view.planned_at)}.`);
  setListItems("warnings", view.warnings.map((text) => element("li", "", text)));
  byId("warnings").hidden = !view.warnings.length;
  drawCharts();
  const stale = view.planned_at == null ? "There is no plan yet." : `The plan is stale: none has been made since ${dates.full(view.planned_at)}.`;
  showAlarm(now > view.fresh_until ? stale : "");
}

function showAlarm(text, unreachable = false) {
  setText("alarm", text);
  byId("alarm").hidden = !text;
  document.body.classList.toggle("unreachable", unreachable);
}

// Fetches the view and redraws, or else shows the login form or the cause of the failure.
async function refresh() {
  let answer, body;
  const sent = token;
  try {
    const headers = sent ? { Authorization: `Bearer ${sent}` } : {};
    answer = await fetch("view", { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
    body = await answer.json();
  } catch {
    return showAlarm(`This party cannot be reached.${lastResponseAt ? ` What is shown is from ${lastResponseAt.toLocaleString()}.` : ""}`, true);
  }
  if (sent !== token) return;
  byId("login").hidden = answer.status !== 401;
  byId("live").hidden = !answer.ok;
  if (answer.status === 401) return showAlarm(sent ? "That token is wrong." : "");
  if (!answer.ok) return showAlarm(body.error ?? `This party answers ${answer.status}.`, true);
  [latest, lastResponseAt] = [body, new Date()];
  draw();
}

// Takes the token from the form, the URL's fragment or local storage.
// A fragment is never sent, so the token stays out of every log on the way.
function loadToken(given = location.hash.match(/^#token=(.+)/)?.[1]) {
  if (location.hash) history.replaceState(null, "", location.pathname);
  token = given?.trim().replace(/[^!-~]/g, "?") ?? token;
  try {
    if (given) localStorage.setItem("token", token);
    token = localStorage.getItem("token") ?? "";
  } catch {
    // Where local storage is blocked, the token lasts as long as the page.
  }
}

async function poll() {
  try {
    if (!document.hidden || !latest) await refresh();
  } finally {
    setTimeout(poll, POLL_INTERVAL_MS);
  }
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  loadToken(byId("token").value);
  refresh();
};
addEventListener("hashchange", () => loadToken());
addEventListener("resize", drawCharts);
loadToken();
poll();
