// The choices, the tables, and the questions to the server. Names enter the page only as text.
"use strict";

const TOKEN = new URLSearchParams(location.search).get("token");
const AXES = ["contrast", "subject", "condition", "metric", "band", "window"];
const SHOWN = {contrast: "a contrast", mean: "a condition's mean", subject: "one subject"};
const [SOURCE_COLOUR, OTHER_COLOUR] = ["#009E73", "#111111"];

const byId = (id) => document.getElementById(id);
// What was clicked: a source, and perhaps the `other` end of a pair; or a bundle.
const state = {source: null, other: null, bundle: null, row: null, turn: 0};
let study, cortex;

function choices() {
  const names = AXES.filter((axis) => study[axis].length);
  const chosen = names.map((axis) => [axis, study[axis][byId(axis).selectedIndex]]);
  return {show: byId("show").value, ...Object.fromEntries(chosen)};
}

async function ask(question, more = {}) {
  const query = new URLSearchParams({...(study && choices()), ...more, token: TOKEN});
  const answer = await fetch(`${question}?${query}`).catch(() => {
    throw new Error("The explorer does not answer. Is `hpcconn view` running, and the tunnel open?");
  });
  if (!answer.ok) throw new Error(await answer.text());
  return answer.json();
}

const figure = (value) => (value === null ? "" : String(Number(value.toPrecision(3))));
const parcel = (name) => name || "no parcel";
const place = (source) => `${parcel(study.parcel[source])} (${study.mni[source].join(", ")})`;

// Each row has `cells`, a `click`, and perhaps `classes`.
function fillTable(table, header, rows) {
  table.replaceChildren();
  if (!rows.length) return;
  table.createTHead().insertRow().append(...header.map((text) => (
    Object.assign(document.createElement("th"), {textContent: text})
  )));
  const body = table.createTBody();
  for (const {cells, click, classes = {}} of rows) {
    const row = Object.assign(body.insertRow(), {tabIndex: 0, onclick: click});
    row.onkeydown = (event) => event.key === "Enter" && click();
    for (const text of cells) row.insertCell().textContent = text;
    for (const [name, isOn] of Object.entries(classes)) row.classList.toggle(name, isOn);
  }
}

function showLegend(ramp, low, high) {
  const stops = ramp?.map((colour) => `rgb(${colour})`);
  byId("ramp").style.background = ramp ? `linear-gradient(to right, ${stops})` : "none";
  byId("low").textContent = low;
  byId("high").textContent = high;
}

function clearDetails(heading, about) {
  byId("chosen").textContent = heading;
  byId("about").textContent = about;
  byId("partners").replaceChildren();
  byId("charted").textContent = "";
  byId("chart").hidden = true;
  state.row = null;
}

function showNothing() {
  clearDetails("Click a source on the cortex", "Drag to turn the cortex, and scroll to zoom.");
  showLegend(null, "", "");
  return cortex.show({colours: study.kept.map(() => null), marks: [], lines: []});
}

async function showSource(ask) {
  const row = await ask("row", {source: state.source});
  const {show, contrast, subject, condition} = choices();
  const isContrast = show === "contrast";
  const notes = [
    isContrast ? `The ${row.unit} of ${contrast}, not corrected for multiple tests.`
      : `${show === "mean" ? "The mean of all subjects" : `Subject ${subject}`}, in ${condition}.`,
    row.source !== state.source && "The clicked source forms no pairs. This is the nearest that does.",
    "Grey sources form no pair with it.",
    row.directed && (isContrast ? "Positive where the contrast raises its lead, or lowers its lag."
      : "Positive where it leads."),
    row.leaks && !isContrast && "Field spread alone makes nearby sources look coupled.",
  ];
  clearDetails(`From ${place(row.source)}`, notes.filter(Boolean).join(" "));
  state.row = row;
  const other = state.other ?? row.partners[0];
  fillTable(byId("partners"), ["Strongest in each parcel", "MNI152", row.unit], row.partners.map(
    (source) => ({
      cells: [parcel(study.parcel[source]), study.mni[source].join(", "), figure(row.values[source])],
      classes: {chosen: source === other},
      click: () => update({other: source}),
    }),
  ));
  const largest = row.values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const [ramp, low] = row.signed ? [RAMPS.signed, -largest] : [RAMPS.unsigned, 0];
  const colours = row.values.map((value) => (
    value === null ? null : colourAt(ramp, (value - low) / (largest - low || 1))
  ));
  showLegend(ramp, `${row.unit}: ${figure(low)}`, figure(largest));
  const marks = [[row.source, SOURCE_COLOUR], ...(other === undefined ? [] : [[other, OTHER_COLOUR]])];
  await cortex.show({colours, marks, lines: []});
  if (other === undefined) return;
  const value = row.values[other] === null ? "no pair" : `${row.unit} = ${figure(row.values[other])}`;
  byId("charted").textContent = `With ${place(other)}: ${value}. Shift-click the cortex for another.`;
  if (study.band.length * study.window.length > 1 && row.values[other] !== null) {
    await drawPair(byId("chart"), study, await ask("pair", {source: row.source, other}));
  }
}

async function showBundle(ask, listed) {
  const bundle = await ask("bundle", {bundle: state.bundle});
  const own = listed.rows.find((row) => row.bundle === state.bundle);
  const [a, b] = [parcel(own.parcel_a), parcel(own.parcel_b)];
  clearDetails(`Bundle ${own.bundle}: ${a} ${listed.directed ? "→" : "—"} ${b}`, [
    `${own.size.toLocaleString("en")} pairs, p = ${figure(own.p_value)}`
      + `${own.significant ? "" : ", not significant"}.`,
    `Its strongest pair joins ${bundle.lines[0].map(place).join(" and ")}.`,
    listed.directed && "The arrow is the direction in which the contrast raises the flow.",
    own.suspect && "A change in power could give much of this effect: see its shares.",
    "Sources with more of its pairs are darker.",
  ].filter(Boolean).join(" "));
  const most = bundle.ends.map((end) => end.reduce((x, y) => Math.max(x, y)));
  const colours = bundle.ends[0].map((atA, source) => {
    const atB = bundle.ends[1][source];
    const shade = atA >= atB ? 0.25 - 0.25 * atA / most[0] : 0.75 + 0.25 * atB / most[1];
    return atA || atB ? colourAt(RAMPS.ends, shade) : null;
  });
  showLegend(RAMPS.ends, `${listed.directed ? "From " : ""}${a}`, `${listed.directed ? "to " : ""}${b}`);
  await cortex.show({colours, marks: [], lines: bundle.lines});
  if (!bundle.means) return;
  byId("charted").textContent = "Each subject's mean over the pairs. They were chosen for their "
    + "effect, so this overstates it.";
  await drawSubjects(byId("chart"), bundle, choices().metric);
}

// A contrast of windows has no test in its reference.
const testedWindows = () => study.tested[byId("contrast").selectedIndex];

async function listBundles(ask) {
  fillTable(byId("bundles"), [], []);
  byId("question").textContent = "";
  if (!testedWindows().includes(choices().window)) {
    byId("question").textContent = `${choices().contrast} is not tested in this window.`;
    return null;
  }
  const listed = await ask("bundles");
  byId("question").textContent = `Tested: ${study.questions[byId("contrast").selectedIndex]}. `
    + `${listed.significant} of ${listed.count.toLocaleString("en")} bundles are significant.`;
  const ends = listed.directed ? ["from", "to"] : ["one end", "other end"];
  const hasShare = listed.rows.some((row) => row.spread_share !== null);
  const header = ["", ...ends, "pairs", "mass", "p", hasShare ? "spread share" : "", "amplitude share"];
  fillTable(byId("bundles"), header, listed.rows.map((row) => ({
    cells: [row.bundle, parcel(row.parcel_a), parcel(row.parcel_b), row.size,
      figure(row.mass), figure(row.p_value), row.spread_share?.toFixed(2) ?? "",
      row.amplitude_share?.toFixed(2) ?? ""],
    classes: {significant: row.significant, chosen: row.bundle === state.bundle},
    click: () => update({bundle: row.bundle, source: null, other: null}),
  })));
  return listed;
}

class Overtaken extends Error {}

async function update(changes) {
  Object.assign(state, changes);
  const turn = ++state.turn;
  // An answer that comes after a newer click must not be shown under that one's name.
  const askInTurn = async (...question) => {
    const answer = await ask(...question);
    if (turn !== state.turn) throw new Overtaken();
    return answer;
  };
  const {show} = choices();
  byId("subject").parentNode.hidden = show !== "subject";
  byId("condition").parentNode.hidden = show === "contrast";
  if (show === "contrast" && !testedWindows().includes(choices().window)) {
    byId("window").selectedIndex = study.window.indexOf(testedWindows()[0]);
  }
  byId("problem").hidden = true;
  document.body.ariaBusy = "true";
  const guarded = (work, onFailure) => work.catch((error) => {
    if (turn !== state.turn) return;
    Object.assign(byId("problem"), {hidden: false, textContent: error.message});
    return onFailure?.();
  });
  const source = state.source !== null && guarded(showSource(askInTurn), showNothing);
  const listed = study.contrast.length && await guarded(listBundles(askInTurn));
  if (source) await source;
  else if (listed && state.bundle !== null) await guarded(showBundle(askInTurn, listed), showNothing);
  else if (turn === state.turn) await showNothing();
  if (turn === state.turn) document.body.ariaBusy = "false";
}

function describePointed(source) {
  const value = state.row?.values[source] ?? null;
  byId("pointed").textContent = source === null ? ""
    : `Source ${source}, ${place(source)}${value === null ? "" : `: ${state.row.unit} = ${figure(value)}`}`;
}

function fillChoices() {
  document.title = byId("title").textContent = study.title;
  const shown = Object.entries(SHOWN).filter(([key]) => key !== "contrast" || study.contrast.length);
  byId("show").append(...shown.map(([key, text]) => new Option(text, key)));
  for (const axis of AXES) {
    byId(axis).append(...study[axis].map((name) => new Option(name)));
    byId(axis).parentNode.hidden = !study[axis].some(Boolean);
  }
  byId("tests").hidden = !study.contrast.length;
  byId("folded").parentNode.hidden = !study.triangles;
  byId("cautions").hidden = !study.warnings.length;
  byId("cautions").firstChild.textContent = `Read this first (${study.warnings.length})`;
  byId("cautions").lastChild.append(...study.warnings.map((text) => (
    Object.assign(document.createElement("li"), {textContent: text})
  )));
}

async function start() {
  study = await ask("study");
  fillChoices();
  cortex = new Cortex(byId("cortex"), study, describePointed, (source, event) => update(
    event.shiftKey && state.source !== null ? {other: source} : {source, other: null, bundle: null},
  ));
  await cortex.start();
  byId("cameras").append(...Object.entries(CAMERAS).map(([name, direction]) => Object.assign(
    document.createElement("button"), {textContent: name, onclick: () => cortex.lookFrom(direction)},
  )));
  byId("choices").onchange = () => update({bundle: null});
  byId("views").onchange = () => {
    Object.assign(cortex, {side: byId("side").value, folded: byId("folded").checked});
    update({});
  };
  await update({});
}

start().catch((error) => Object.assign(byId("problem"), {hidden: false, textContent: error.message}));
