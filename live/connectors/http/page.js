"use strict";
const PAUSE_MS = 1000, PATIENCE_MS = 5000, HEIGHT = 190, COLOURS = 6;
const MEANINGS = {
  last_plan: "From the rest of its last plan.",
  fallback: "It has no plan for this slot.",
  infeasible: "No plan meets every limit; this is the closest.",
};
const byId = (id) => document.getElementById(id);
const number = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const figure = (value) => (value == null ? "–" : number.format(Math.abs(value) < 1e-5 ? 0 : value).replace("-", "−"));
const words = (key) => key.replaceAll("_", " ");
let token = "", latest = null, heardAt = null, pointed = null, dates = {};

// Everything that a party says goes in as text, never as markup.
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

// Rewriting what has not changed would drop a selection, and make a screen reader repeat it.
function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function list(id, items) {
  const texts = (nodes) => JSON.stringify([...nodes].map((node) => node.textContent));
  if (texts(byId(id).children) !== texts(items)) byId(id).replaceChildren(...items);
}

function useZone(timeZone) {
  if (dates.timeZone === timeZone) return;
  const format = (options) => {
    const made = new Intl.DateTimeFormat("en-GB", { timeZone, hourCycle: "h23", ...options });
    return (seconds) => made.format(1000 * seconds);
  };
  const time = { hour: "2-digit", minute: "2-digit" }, day = { day: "numeric", month: "short" };
  dates = { timeZone, time: format(time), day: format(day), full: format({ weekday: "short", ...day, ...time }) };
}

function valueAt(series, key, time, slotSeconds) {
  return series.values[key]?.[series.starts.findIndex((start) => start <= time && time < start + slotSeconds)];
}

// Series share a chart only if they share a unit.
function chartsOf({ plan, past, units, kind }) {
  const energy = units.power && `${units.power}h`, price = units.money && energy && `${units.money}/${energy}`;
  const charts = new Map([["Power", units.power], ["Price", price], ["Energy", energy]].map(([title, unit]) => [title, { unit, keys: [] }]));
  const noise = Math.max(1e-5, ...(plan.values.supply ?? []).map((value) => 1e-4 * value));
  for (const key of new Set([...Object.keys(plan.values), ...Object.keys(past.values)])) {
    const last = key.split("/").pop(), values = [...(plan.values[key] ?? []), ...(past.values[key] ?? [])];
    // These only repeat the two signs of its power.
    if (/^(charge|discharge|import|export)$/.test(last) && key.replace(/[^/]*$/, "power") in plan.values) continue;
    if (!["power", "price", "energy"].includes(last) && !values.some((value) => Math.abs(value) > noise)) continue;
    const isPower = kind === "coordinator" || /^(power|output|consumption|reserve|(dis)?charge|import|export)$/.test(last);
    const title = /price$/.test(last) ? "Price" : /energy$/.test(last) ? "Energy" : isPower ? "Power" : words(last[0].toUpperCase() + last.slice(1));
    if (!charts.has(title)) charts.set(title, { unit: "", keys: [] });
    charts.get(title).keys.push(key);
  }
  return [...charts].filter(([, chart]) => chart.keys.length);
}

function levels(values, fromZero) {
  let low = values.reduce((a, b) => Math.min(a, b), fromZero || !values.length ? 0 : Infinity);
  let high = values.reduce((a, b) => Math.max(a, b), fromZero || !values.length ? 0 : -Infinity);
  const least = 0.02 * Math.max(high, -low);
  if (least < 1e-6) [low, high] = [0, 1];
  else if (high - low < least) [low, high] = [low - least, high + least];
  const rough = (high - low) / 5, decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= 0.999 * rough);
  const first = Math.floor(low / step + 0.01), count = Math.ceil(high / step - 0.01) - first + 1;
  return Array.from({ length: count }, (_, place) => (first + place) * step);
}

// Round times of the party's own day.
function timeTicks(from, to, most) {
  const minutes = [1, 5, 15, 30, 60, 120, 180, 360, 720, 1440].find((each) => (to - from) / (60 * each) <= most);
  const step = 60 * (minutes ?? 1440 * Math.ceil((to - from) / 86400 / most)), ticks = [];
  const past = (time) => {
    const [hour, minute] = dates.time(time).split(":");
    return (3600 * hour + 60 * minute + (time % 60)) % Math.min(step, 86400);
  };
  for (let time = from - past(from); time <= to; time += step) {
    const tick = step > 3600 ? time + 3600 - past(time + 3600) : time;
    if (tick >= from && tick <= to) ticks.push(tick);
  }
  return ticks;
}

function drawChart(card, title, { unit, keys }, { view, now }) {
  const { plan, past, slot_seconds: slot } = view, [heading, legend, svg] = card.children;
  const to = Math.max(now, (plan.starts.at(-1) ?? now) + slot);
  const from = Math.max(Math.min(past.starts[0] ?? now, plan.starts[0] ?? now, now), now - Math.max(plan.starts.length, 24) * slot);
  const points = (series, key) => series.starts.map((start, place) => [start, series.values[key]?.[place]])
    .filter(([start, value]) => value != null && start + slot > from && (series === past || start + slot > now || !past.starts.includes(start)));
  const lines = keys.flatMap((key, place) => [past, plan].map((series) => ({ place, series, points: points(series, key) })));
  const marks = levels(lines.flatMap((line) => line.points.map((point) => point[1])), title !== "Price");
  const left = 10 + 7.5 * Math.max(4, ...marks.map((mark) => figure(mark).length));
  const right = svg.clientWidth - 4, top = 18, bottom = HEIGHT - 20;
  const x = (time) => left + ((right - left) * (Math.max(time, from) - from)) / (to - from);
  const y = (value) => bottom - ((bottom - top) * (value - marks[0])) / (marks.at(-1) - marks[0]);
  const upright = (time, kind) => shape("line", { x1: x(time), x2: x(time), y1: top, y2: bottom, class: kind });
  const label = (atX, atY, text, anchor = "middle") => shape("text", { x: atX, y: atY, "text-anchor": anchor }, text);
  const colour = (node, place) => ((node.style.color = `var(--line${place % COLOURS})`), node);

  const parts = [shape("rect", { x: left, y: top, width: Math.max(x(now) - left, 0), height: bottom - top })];
  for (const mark of marks) {
    parts.push(shape("line", { x1: left, x2: right, y1: y(mark), y2: y(mark), class: mark ? "" : "marked" }));
    parts.push(label(left - 6, y(mark) + 4, figure(mark), "end"));
  }
  for (const tick of timeTicks(from, to, Math.max((right - left) / 48, 1)).filter((tick) => x(tick) < right - 18)) {
    parts.push(upright(tick, ""), label(x(tick), HEIGHT - 4, dates.time(tick) === "00:00" ? dates.day(tick) : dates.time(tick)));
  }
  for (const { place, series, points } of lines.reverse()) {
    let d = "", before = series === plan && lines.find((line) => line.place === place && line.series === past).points.at(-1);
    for (const [start, value] of points) {
      const joined = before && Math.abs(start - before[0] - slot) < slot / 2;
      if (!d || !joined) d += `M${x(start)} ${y(joined ? before[1] : value)}`;
      // Energy is that at the slot's end; all else holds through the slot.
      d += title === "Energy" ? `L${x(start + slot)} ${y(value)}` : `V${y(value)}H${x(start + slot)}`;
      before = [start, value];
    }
    if (d) parts.push(colour(shape("path", { d, class: series === plan ? "plan" : "past" }), place));
  }
  parts.push(upright(now, "marked"), label(Math.min(x(now), right - 12), 12, "now"));
  if (x(now) - left > 60) parts.push(label(left, 12, "past", "start"));
  if (right - x(now) > 60) parts.push(label(right, 12, "plan", "end"));
  const time = pointed ?? now;
  if (pointed != null && from <= time && time <= to) parts.push(upright(time, "marked"));
  svg.replaceChildren(...parts);
  svg.onpointermove = svg.onpointerdown = (event) => {
    const share = (event.clientX - svg.getBoundingClientRect().left - left) / (right - left);
    point(share >= 0 && share < 1 ? from + share * (to - from) : null);
  };

  heading.textContent = title + (unit ? ` (${unit})` : "") + (pointed == null ? "" : ` · ${dates.full(time)}`);
  svg.setAttribute("aria-label", `${title}: the past and the plan`);
  legend.replaceChildren(...keys.map((key, place) => {
    const value = valueAt(past, key, time, slot) ?? valueAt(plan, key, time, slot);
    return element("li", "", colour(element("i", ""), place), `${words(key)} `, element("b", "", figure(value)), title === "Energy" ? " at the slot's end" : "");
  }));
}

function point(time) {
  pointed = time;
  drawCharts();
}

function drawCharts() {
  if (!latest || byId("live").hidden) return;
  const charts = chartsOf(latest.view), cards = byId("charts");
  while (cards.children.length > charts.length) cards.lastChild.remove();
  while (cards.children.length < charts.length) {
    const svg = shape("svg", { role: "img" });
    svg.onpointerleave = () => point(null);
    cards.append(element("section", "card", element("h2", ""), element("ul", "legend"), svg));
  }
  charts.forEach(([title, chart], place) => drawChart(cards.children[place], title, chart, latest));
}

function drawHeadline({ view, now, setpoint }) {
  const { plan, slot_seconds: slot, units } = view;
  const status = setpoint?.status ?? view.statuses[Math.floor((now - plan.starts[0]) / slot)] ?? "no plan";
  say("status", words(status));
  byId("status").className = `chip ${status === "optimal" ? "good" : /^(last_plan|feasible|degraded)$/.test(status) ? "doubt" : "bad"}`;
  say("headline", setpoint ? "Setpoint" : "Price");
  if (setpoint) {
    const way = figure(setpoint.power) === "0" ? "Idle" : setpoint.power > 0 ? "Giving to the bus" : "Taking from the bus";
    say("figure", `${figure(setpoint.power)} ${units.power}`);
    say("meaning", `${way} until ${setpoint.valid_until.slice(11, 16)}. ${MEANINGS[status] ?? ""}`);
  } else {
    const at = (key) => figure(valueAt(plan, key, now, slot));
    say("figure", `${at("price")} ${units.money && units.power && `${units.money}/${units.power}h`}`);
    say("meaning", status === "no plan" ? "" : `Fixed load ${`${at("fixed_load")} ${units.power}`.trim()}. ${MEANINGS[status] ?? ""}`);
  }
}

function draw() {
  const { view, now, speed, setpoint } = latest;
  useZone(view.timezone);
  document.title = `${view.name} · microdispatch`;
  say("name", view.name);
  say("kind", view.kind === view.name ? "" : view.kind);
  say("clock", `${dates.full(now)} ${view.timezone}${speed === 1 ? "" : ` · simulated, ${figure(speed)}×`}`);
  drawHeadline(latest);
  const parties = Object.entries(view.present).sort((a, b) => a[1] - b[1]);
  say("attendance", setpoint ? "Link" : `Present: ${parties.filter(([, here]) => here).length} of ${parties.length}`);
  list("present", parties.map(([name, here]) => element("li", `chip ${here ? "good" : "bad"}`, here ? `✓ ${name}` : `${name} is away`)));
  say("planned", view.planned_at == null ? "" : `Last planned ${dates.full(view.planned_at)}.`);
  list("warnings", view.warnings.map((text) => element("li", "", text)));
  byId("warnings").hidden = !view.warnings.length;
  drawCharts();
  const stale = view.planned_at == null ? "There is no plan yet." : `The plan is stale: none has been made since ${dates.full(view.planned_at)}.`;
  alarm(now > view.fresh_until ? stale : "");
}

function alarm(text, unreachable = false) {
  say("alarm", text);
  byId("alarm").hidden = !text;
  document.body.classList.toggle("unreachable", unreachable);
}

async function refresh() {
  let answer, body;
  const sent = token;
  try {
    const headers = sent ? { Authorization: `Bearer ${sent}` } : {};
    answer = await fetch("view", { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
    body = await answer.json();
  } catch {
    return alarm(`This party cannot be reached.${heardAt ? ` What is shown is from ${heardAt.toLocaleString()}.` : ""}`, true);
  }
  if (sent !== token) return;
  byId("login").hidden = answer.status !== 401;
  byId("live").hidden = !answer.ok;
  if (answer.status === 401) return alarm(sent ? "That token is wrong." : "");
  if (!answer.ok) return alarm(body.error ?? `This party answers ${answer.status}.`, true);
  [latest, heardAt] = [body, new Date()];
  draw();
}

// A fragment is never sent, so the token stays out of every log on the way.
function takeToken(given = location.hash.match(/^#token=(.+)/)?.[1]) {
  if (location.hash) history.replaceState(null, "", location.pathname);
  token = given?.trim().replace(/[^!-~]/g, "?") ?? token;
  try {
    if (given) localStorage.setItem("token", token);
    token = localStorage.getItem("token") ?? "";
  } catch {
    // Where storage is blocked, it lasts as long as the page.
  }
}

async function keepFresh() {
  try {
    if (!document.hidden || !latest) await refresh();
  } finally {
    setTimeout(keepFresh, PAUSE_MS);
  }
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  takeToken(byId("token").value);
  refresh();
};
addEventListener("hashchange", () => takeToken());
addEventListener("resize", drawCharts);
takeToken();
keepFresh();
