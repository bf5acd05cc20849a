// The live page of a party. It polls /view, and redraws the notices, the summary cards and the charts.
"use strict";
const POLL_INTERVAL_MS = 1000, TIMEOUT_MS = 5000, HEIGHT = 190, COLOURS = 6;
const STATUS_NOTES = {
  last_plan: "From the rest of its last plan.",
  fallback: "It has no plan for this slot.",
  infeasible: "No plan meets every limit; this is the closest.",
};
const MODE_NOTES = {
  self_consumption: "the inverter keeps the site's meter at zero",
  hold: "it does not discharge",
  charge: "at the power given",
  discharge: "at the power given",
};
const POWER_KEYS = /^(power|output|consumption|fixed_load|reserve|(dis)?charge|import|export)$/;
const byId = (id) => document.getElementById(id);
const number = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const formatNumber = (value) => (value == null ? "–" : number.format(Math.abs(value) < 1e-5 ? 0 : value).replace("-", "−"));
const withSpaces = (key) => key.replaceAll("_", " ");
const lastPart = (key) => key.split("/").pop();
const devicePrefix = (key) => (key.includes("/") ? `${key.slice(0, key.lastIndexOf("/"))}: ` : "");
const withUnit = (value, unit) => (value == null ? "–" : `${formatNumber(value)} ${unit}`.trim());
const energyUnit = (units) => units.power && `${units.power}h`;
const priceUnit = (units) => units.money && units.power && `${units.money}/${units.power}h`;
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
  const texts = (nodes) => JSON.stringify([...nodes].map((node) => node.outerHTML));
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
  const known = [["Power", units.power], ["Price", priceUnit(units)], ["Energy", energyUnit(units)]];
  const charts = new Map(known.map(([title, unit]) => [title, { unit, keys: [] }]));
  const noise = Math.max(1e-5, ...(plan.values.supply ?? []).map((value) => 1e-4 * value));
  for (const key of new Set([...Object.keys(plan.values), ...Object.keys(past.values)])) {
    if (key === "planned_power") continue;
    const last = lastPart(key), values = [...(plan.values[key] ?? []), ...(past.values[key] ?? [])];
    // These only repeat the two signs of its power.
    if (/^(charge|discharge|import|export)$/.test(last) && key.replace(/[^/]*$/, "power") in plan.values) continue;
    if (!["power", "price", "energy"].includes(last) && !values.some((value) => Math.abs(value) > noise)) continue;
    const isPower = kind === "coordinator" || POWER_KEYS.test(last);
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
  // The plan's dashed line goes on through the past, beside what was done.
  const comparesPlan = keys.includes("power") && "planned_power" in past.values;
  if (comparesPlan) lines.push({ index: keys.indexOf("power"), points: points(past, "planned_power") });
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
    if (d) parts.push(colour(svgElement("path", { d, class: series === past ? "past" : "plan" }), index));
  }
  parts.push(verticalLine(now, "marked"), label(Math.min(x(now), right - 12), 12, "now"));
  if (x(now) - left > 60) parts.push(label(left, 12, "actual", "start"));
  if (right - x(now) > 60) parts.push(label(right, 12, "plan", "end"));
  const time = cursorTime ?? now;
  if (cursorTime != null && from <= time && time <= to) parts.push(verticalLine(time, "marked"));
  svg.replaceChildren(...parts);
  svg.onpointermove = svg.onpointerdown = (event) => {
    const share = (event.clientX - svg.getBoundingClientRect().left - left) / (right - left);
    moveCursor(share >= 0 && share < 1 ? from + share * (to - from) : null);
  };

  heading.textContent = title + (unit ? ` (${unit})` : "") + (cursorTime == null ? (comparesPlan ? " · solid is actual, dashed is planned" : "") : ` · ${dates.full(time)}`);
  svg.setAttribute("aria-label", `${title}: the past and the plan`);
  legend.replaceChildren(...keys.map((key, index) => {
    const value = valueAt(past, key, time, slot) ?? valueAt(plan, key, time, slot);
    const planned = key === "power" ? valueAt(past, "planned_power", time, slot) : null;
    const note = title === "Energy" ? " at the slot's end" : planned == null ? "" : `, planned ${formatNumber(planned)}`;
    return element("li", "", colour(element("i", ""), index), `${withSpaces(key)} `, element("b", "", formatNumber(value)), note);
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

function showStatus(id, status) {
  setText(id, withSpaces(status));
  const level = status === "optimal" ? "good" : /^(last_plan|feasible|degraded|override)$/.test(status) ? "doubt" : "bad";
  byId(id).className = `chip ${level}`;
}

// Shows the party's problems, an override, and each device that is unavailable.
function drawNotices({ view, setpoint }) {
  const notices = view.problems.map((text) => element("li", "problem", `Problem: ${text}`));
  for (const [key, [, value]] of Object.entries(view.measurements)) {
    if (lastPart(key) !== "available" || value) continue;
    notices.push(element("li", "", `${devicePrefix(key) || `${view.name}: `}unavailable, and planned at no power.`));
  }
  if (setpoint?.status === "override") {
    const [power, until] = view.override;
    notices.push(element("li", "", `Override: the power is fixed at ${withUnit(power, view.units.power)} until ${dates.full(until)}.`));
  }
  setListItems("notices", notices);
  byId("notices").hidden = !notices.length;
}

// Returns a list item for one key of the setpoint, or nothing if that key is not a command.
function commandItem(key, value, units) {
  const item = (command, note = "") => element("li", "", devicePrefix(key), element("b", "", command), note);
  if (value == null) return lastPart(key) === "limit" && item("Not curtailed");
  if (lastPart(key) === "limit") return item(`Curtailed to ${withUnit(value, units.power)}`);
  if (lastPart(key) === "mode") return item(`Mode ${withSpaces(value)}`, ` (${MODE_NOTES[value]})`);
  if (lastPart(key) === "on") return item(value ? "On" : "Off");
  return key.endsWith("/power") && item(withUnit(value, units.power));
}

// Shows an LC's setpoint, with its modes and limits and the reason for it.
function drawSetpoint({ view, setpoint }) {
  byId("setpoint-card").hidden = !setpoint;
  if (!setpoint) return;
  const way = formatNumber(setpoint.power) === "0" ? "Idle" : setpoint.power > 0 ? "Giving to the bus" : "Taking from the bus";
  const commands = Object.keys(setpoint).sort().map((key) => commandItem(key, setpoint[key], view.units));
  setText("figure", withUnit(setpoint.power, view.units.power));
  showStatus("status", setpoint.status);
  setListItems("commands", commands.filter(Boolean));
  setText("reason", view.reason.charAt(0).toUpperCase() + view.reason.slice(1));
  setText("meaning", `${way} until ${setpoint.valid_until.slice(11, 16)}. ${STATUS_NOTES[setpoint.status] ?? ""}`);
}

// Shows the present charge of each storage.
function drawCharge({ view }) {
  const items = Object.entries(view.stored).map(([key, [energy, capacity]]) => {
    const share = capacity > 0 ? energy / capacity : 0;
    const amount = ` ${devicePrefix(key)}${formatNumber(energy)} of ${withUnit(capacity, energyUnit(view.units))}`;
    const meter = Object.assign(element("meter", ""), { value: share, ariaLabel: "Charge" });
    return element("li", "", element("strong", "figure", `${Math.round(100 * share)}%`), amount, meter);
  });
  setListItems("charge", items);
  byId("charge-card").hidden = !items.length;
}

// Shows the price and what it means, and on the coordinator the plan's status and the load.
function drawPrice({ view, now, setpoint }) {
  const { plan, slot_seconds: slot, units } = view;
  const at = (key) => valueAt(plan, key, now, slot);
  const prices = (plan.values.price ?? []).filter((price) => price != null);
  const [low, high] = [Math.min(...prices), Math.max(...prices)].map(formatNumber);
  const range = low === high ? "The price is the same throughout the plan." : `In this plan the price runs from ${low} to ${high}.`;
  const general = `What one more ${energyUnit(units) || "unit of energy"} would cost the site now. It is not a tariff.`;
  const isUnbalanced = ["infeasible", "not_converged"].includes(setpoint?.status);
  const meaning = isUnbalanced ? "The plan does not balance, so the price means little." : (!setpoint && view.reason) || general;
  setText("price", withUnit(at("price"), priceUnit(units)));
  setText("price-meaning", at("price") == null ? "There is no price without a plan." : `${meaning} ${range}`);
  byId("plan-status").hidden = Boolean(setpoint);
  if (setpoint) return setText("balance", "");
  const status = view.statuses[Math.floor((now - plan.starts[0]) / slot)] ?? "no plan";
  const unserved = at("unserved") > 1e-3 * at("fixed_load") ? `, of which ${withUnit(at("unserved"), units.power)} is unserved` : "";
  showStatus("plan-status", status);
  setText("balance", status === "no plan" ? "" : `Fixed load ${withUnit(at("fixed_load"), units.power)}${unserved}. ${STATUS_NOTES[status] ?? ""}`);
  byId("balance").className = unserved ? "bad" : "";
}

function formatAge(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `${Math.floor(Math.max(seconds, 0) / size)} ${unit} ago`;
}

function formatMeasurement(key, value, units) {
  const name = lastPart(key);
  if (name === "on" || name === "available") return value ? "yes" : "no";
  if (name === "soc") return `${formatNumber(value)}%`;
  return withUnit(value, name === "energy" ? energyUnit(units) : POWER_KEYS.test(name) ? units.power : "");
}

// Shows each measurement with its age, the points that have none, and the end of each pushed series.
function drawMeasurements({ view, now, pushed_until: pushedUntil }) {
  const rows = Object.entries(view.measurements).map(([key, [time, value]]) => {
    // `available` holds until it is sent again.
    const isStale = lastPart(key) !== "available" && now - time > view.max_data_age;
    const name = Object.assign(element("td", "", key), { title: view.gauges[key] ?? "" });
    const age = element("td", isStale ? "bad" : "quiet", formatAge(now - time) + (isStale ? ", stale" : ""));
    return element("tr", "", name, element("td", "", element("b", "", formatMeasurement(key, value, view.units))), age);
  });
  const unmeasured = Object.keys(view.gauges).filter((key) => !Object.hasOwn(view.measurements, key));
  const pushes = Object.entries(pushedUntil).map(([key, end]) => (
    element("li", end > now ? "" : "bad", `Pushed ${key} ${end > now ? "lasts until" : "ran out"} ${dates.full(end)}.`)));
  setListItems("measurements", rows);
  setText("unmeasured", unmeasured.length ? `No reading of ${unmeasured.join(", ")}.` : "");
  setListItems("pushed", pushes);
  byId("measurements-card").hidden = !(rows.length || unmeasured.length || pushes.length);
}

function draw() {
  const { view, now, speed, setpoint } = latest;
  setTimeZone(view.timezone);
  document.title = `${view.name} · microdispatch`;
  setText("name", view.name);
  setText("kind", view.kind === view.name ? "" : view.kind);
  setText("clock", `${dates.full(now)} ${view.timezone}${speed === 1 ? "" : ` · simulated, ${formatNumber(speed)}×`}`);
  for (const drawPart of [drawNotices, drawSetpoint, drawCharge, drawPrice, drawMeasurements]) drawPart(latest);
  const parties = Object.entries(view.present).sort((a, b) => a[1] - b[1]);
  setText("attendance", setpoint ? "Link" : `Present: ${parties.filter(([, here]) => here).length} of ${parties.length}`);
  setListItems("present", parties.map(([name, here]) => element("li", `chip ${here ? "good" : "bad"}`, here ? `✓ ${name}` : `${name} is away`)));
  setText("planned", view.planned_at == null ? "" : `Last planned ${dates.full(view.planned_at)}.`);
  setListItems("warnings", view.warnings.map((text) => element("li", "", text)));
  byId("warnings").hidden = !view.warnings.length;
  drawCharts();
  showAlarm(latest.plan_problem && `Problem: ${latest.plan_problem}`);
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
