// The review page's rows, editor and keys. Users' text enters the page only as text nodes.

const byId = (id) => document.getElementById(id);
const STATUSES = ["changed", "doubtful", "left alone"];
const findings = STATUSES.flatMap((status) => data.findings.filter((own) => own.status === status));
const proposals = findings.filter((finding) => finding.status !== "left alone");
const LINE = /.{1,80}$|.{20,80}[。！？!?]|.{20,80}[，；,;\s]|.{1,80}/gsu;
const player = document.body.appendChild(new Audio());
const drawers = {}; // of each segment's rows
let offeredTerms = new Set();
let current = null;
let editor = null;
let isKept = true;

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function translate(root) {
  root.querySelectorAll("[data-text]").forEach((own) => (own.textContent = WORDS[own.dataset.text]));
  root.querySelectorAll("[data-label]").forEach((own) => (own.title = own.ariaLabel = WORDS[own.dataset.label]));
}

function clock(seconds) {
  const parts = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const [first, ...rest] = parts[0] ? parts : parts.slice(1);
  return [first, ...rest.map((part) => String(part).padStart(2, "0"))].join(":");
}

function notify(message = "") {
  byId("notice").textContent = [message, isKept ? "" : WORDS.notKept].join(" ").trim();
}

// Drawing

function newRow(segment, time, first, last, draw) {
  const row = byId("row").content.firstElementChild.cloneNode(true);
  const name = data.segments[segment].name ?? WORDS.segment(Number(segment) + 1);
  row.querySelector(".reason").append(element("b", time === null ? name : `${name} · ${clock(time)}`));
  row.edit = row.querySelector(".edit").onclick = () => edit(row, segment, first, last);
  (drawers[segment] ??= []).push(() => draw(row));
  draw(row);
  return row;
}

function drawLine(row, segment, first, last) {
  const slots = slotsIn(segment);
  const parts = range(slotOf(first, BEFORE), slotOf(last, BEFORE)).map((slot) =>
    slots[slot] ? element("mark", slots[slot]) : textOf(segment, [slot]),
  );
  row.querySelector(".text").replaceChildren(...parts.filter(Boolean));
}

// Of the old text and the proposal, whatever will not be saved is struck out.
function drawProposal(row, finding, first, last) {
  const { segment, start, end } = finding;
  const { chars } = data.segments[segment];
  const under = slotsUnder(finding);
  const old = chars.slice(start, end).join("");
  const now = textOf(segment, under);
  const isAccepted = finding.steps.length > 0 && now === finding.new;
  const isEdited = !isAccepted && now !== old;
  const around = (from, to) =>
    textOf(segment, range(slotOf(from, BEFORE), slotOf(to, BEFORE)).filter((n) => !under.includes(n)));
  row.querySelector(".text").replaceChildren(
    (first ? "…" : "") + around(first, start),
    element("del", old),
    proposal(finding),
    element("mark", isEdited ? now : ""),
    around(end, last) + (last < chars.length ? "…" : ""),
  );
  const isReviewed = Boolean(choices.reviewed[finding.number]);
  row.classList.toggle("accepted", isAccepted);
  row.classList.toggle("edited", isEdited);
  row.classList.toggle("reviewed", isReviewed);
  row.querySelector(".accept").setAttribute("aria-pressed", isAccepted);
  row.querySelector(".reject").setAttribute("aria-pressed", !isAccepted && !isEdited);
}

function proposal(finding) {
  const chars = [...finding.new];
  if (chars.length !== finding.end - finding.start || finding.steps.length < 2) {
    return element("ins", finding.new);
  }
  const whole = element("ins", "");
  chars.forEach((char, step) => {
    const slot = slotOf(finding.start + step, INSTEAD);
    const onclick = () => apply(finding.segment, toggled(finding, slot), [finding]);
    const own = element("span", char);
    whole.append(slot in finding.slots ? Object.assign(own, { onclick, title: WORDS.half }) : char);
  });
  return whole;
}

function addFinding(finding) {
  const { segment, start, end } = finding;
  const { length } = data.segments[segment].chars;
  const isProposal = finding.status !== "left alone";
  const reach = !isProposal ? 0 : length <= 3 * data.context ? length : data.context;
  const [first, last] = [Math.max(0, start - reach), Math.min(length, end + reach)];
  const row = newRow(segment, finding.time, first, last, (own) =>
    isProposal ? drawProposal(own, finding, first, last) : drawLine(own, segment, first, last),
  );
  const part = (name) => row.querySelector(`.${name}`);
  part("reason").append(finding.reasons.map((phrase) => phrase[Number(IS_CHINESE)]).join(WORDS.between));
  part("confidence").textContent = `${Math.round(100 * finding.confidence)}%`;
  part("play").disabled = !finding.clip;
  part("accept").disabled = !finding.steps.length;
  part("play").onclick = () => play(finding);
  part("accept").onclick = () => decide(finding, true);
  part("reject").onclick = () => decide(finding, false);
  if (!isProposal) ["confidence", "accept", "reject"].forEach((name) => part(name).remove());
  row.addEventListener("focusin", () => select(finding));
  finding.row = row;
  byId(finding.status.replace(" ", "-")).append(row);
}

function addTranscript() {
  for (const [segment, { text, time }] of Object.entries(data.segments)) {
    let done = 0;
    for (const line of text.match(LINE) ?? []) {
      const [first, last] = [done, (done += [...line].length)];
      const draw = (row) => drawLine(row, segment, first, last);
      const row = newRow(segment, first ? null : time, first, last, draw);
      row.querySelectorAll(".play, .confidence, .accept, .reject").forEach((own) => own.remove());
      row.addEventListener("focusin", () => select(null));
      byId("transcript").append(row);
    }
  }
}

function drawTotals() {
  const unchecked = new Set(findings.slice(proposals.length).map((finding) => finding.segment)).size;
  document.querySelector("header p").textContent =
    WORDS.summary(data.segmentCount, changedCharacters()) + (unchecked ? WORDS.unchecked(unchecked) : "");
  byId("tally").textContent = WORDS.tally(Object.keys(choices.reviewed).length, proposals.length);
  byId("undo").disabled = !choices.history.length;

  // Lines that the person has changed or removed stay so.
  const list = byId("terms").querySelector("textarea");
  const terms = chosenTerms();
  const kept = list.value.split("\n").filter((line) => terms.has(line) || !offeredTerms.has(line));
  const added = [...terms].filter((term) => !offeredTerms.has(term));
  list.value = [...new Set([...kept, ...added])].filter(Boolean).join("\n");
  offeredTerms = terms;
  byId("terms").hidden = !list.value;
}

function redraw(segments, message) {
  segments.forEach((segment) => drawers[segment]?.forEach((draw) => draw()));
  drawTotals();
  notify(message);
}

// Choosing

function apply(segment, slots, reviewed) {
  try {
    const behind = change(segment, slots, reviewed);
    isKept = keep();
    redraw([segment], behind.length ? WORDS.behind(behind.join(", ")) : "");
    return true;
  } catch (error) {
    if (!(error instanceof Unwritable)) throw error;
    notify(error.message);
    return false;
  }
}

function decide(finding, accepted) {
  if (!finishEditing() || (accepted && !finding.steps.length)) return false;
  return apply(finding.segment, decided(finding, accepted), [finding]);
}

function undo() {
  const step = finishEditing() && undoChange();
  if (!step) return;
  isKept = keep();
  redraw([step.segment]);
  if (step.finding !== undefined) show(data.findings[step.finding]);
}

function edit(row, segment, first, last) {
  if (editor?.row === row || !finishEditing()) return;
  const field = Object.assign(element("textarea", "", "text"), { lang: "zh", rows: 2 });
  field.value = textOf(segment, range(slotOf(first, BEFORE), slotOf(last, BEFORE)));
  field.ariaLabel = WORDS.edit;
  field.onkeydown = (event) => {
    // These keys also choose and dismiss an input method's candidates. Safari tells only by 229.
    if (event.isComposing || event.keyCode === 229 || !["Enter", "Escape"].includes(event.key)) return;
    event.preventDefault();
    if (event.key === "Escape") field.value = editor.opened;
    if (finishEditing()) row.focus({ preventScroll: true });
  };
  editor = { row, segment, first, last, field, opened: field.value };
  row.classList.add("editing");
  row.querySelector(".text").after(field);
  field.focus();
  notify(WORDS.editing);
}

// False if the file cannot hold what was typed. The editor then stays, with the reason.
function finishEditing() {
  if (!editor) return true;
  const { row, segment, first, last, field, opened } = editor;
  notify();
  if (field.value !== opened) {
    const slots = retyped(segment, first, last, field.value);
    const isTouched = (slot) => slots[slot] !== slotsIn(segment)[slot];
    const reviewed = (findingsIn[segment] ?? []).filter(
      (finding) => finding.row === row || slotsUnder(finding).some(isTouched),
    );
    if (!apply(segment, slots, reviewed)) return false;
  }
  editor = null;
  row.classList.remove("editing");
  field.remove();
  return true;
}

function download(parts, name) {
  const href = URL.createObjectURL(new Blob(parts, { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
}

function save() {
  if (!finishEditing()) return;
  try {
    download(savedFile(), data.savedAs);
  } catch (error) {
    return notify(error.message);
  }
  choices.isDownloaded = true;
  isKept = keep();
  notify(WORDS.downloading(data.savedAs));
}

// Moving

function select(finding) {
  current?.row.classList.remove("current");
  current = finding;
  finding?.row.classList.add("current");
}

function show(finding) {
  select(finding);
  finding.row.focus({ preventScroll: true });
  finding.row.scrollIntoView({ block: "nearest" });
}

function play(finding) {
  player.pause();
  if (!finding?.clip) return;
  player.src = `data:audio/mpeg;base64,${finding.clip}`;
  player.play().catch(() => {}); // refused when the next clip starts first
}

function move(step) {
  const next = findings[findings.indexOf(current) + step];
  if (!next) return;
  show(next);
  play(next);
}

// A key decides nothing about a row that is out of sight. It brings the row back.
function whenSeen(action) {
  return () => {
    if (!current) return;
    const { top, bottom } = current.row.querySelector(".body").getBoundingClientRect();
    const middle = (top + bottom) / 2;
    const isSeen = middle > document.querySelector("header").offsetHeight && middle < innerHeight;
    if (isSeen) action(current);
    else show(current);
  };
}

const deciding = (accepted) =>
  whenSeen((finding) => proposals.includes(finding) && decide(finding, accepted) && move(1));
const MOVES = { ArrowDown: 1, ArrowUp: -1, KeyJ: 1, KeyK: -1 };
const KEYS = {
  Space: () => play(current),
  KeyA: deciding(true),
  KeyR: deciding(false),
  KeyE: whenSeen((finding) => finding.row.edit()),
  KeyU: undo,
  KeyS: save,
};

function onKey(event) {
  if (editor || event.isComposing || event.altKey || event.target.matches("textarea")) return;
  // An input method hides the letter, and then the key's place has to do.
  const code = /^[a-z]$/i.test(event.key) ? `Key${event.key.toUpperCase()}` : event.code;
  const isCommand = event.ctrlKey || event.metaKey;
  const action = isCommand ? !event.shiftKey && { KeyZ: undo, KeyS: save }[code] : KEYS[code];
  if (!isCommand && code in MOVES) {
    event.preventDefault();
    move(MOVES[code]);
  } else if (action && !(code === "Space" && event.target.matches("button, summary"))) {
    event.preventDefault();
    if (!event.repeat) action();
  }
}

// Starting

const wasRestored = restore();
document.documentElement.lang = IS_CHINESE ? "zh" : "en";
document.title = WORDS.title(data.name);
Object.assign(document.querySelector("h1"), { textContent: data.name, title: data.name });
[document, byId("row").content].forEach(translate);
findings.forEach(addFinding);
for (const section of document.querySelectorAll("section")) {
  const count = section.querySelectorAll("article").length;
  section.querySelector("h2").append(element("span", count));
  section.hidden = !count && section.id !== "changed";
}
Object.assign(byId("save"), { onclick: save, title: data.savedAs });
byId("undo").onclick = undo;
byId("terms").querySelector("button").onclick = () =>
  download([`${byId("terms").querySelector("textarea").value.trim()}\n`], "hotwords.txt");
byId("transcript").addEventListener("toggle", addTranscript, { once: true });
document.addEventListener("keydown", onKey);
document.addEventListener("click", (event) => {
  if (editor?.row.contains(event.target) || (editor && !finishEditing())) return;
  // A button that kept the focus after a click would take the space bar from the player.
  if (event.detail) event.target.closest("article")?.focus({ preventScroll: true });
});
window.addEventListener("storage", (event) => {
  if (event.key === STORAGE_KEY && restore()) redraw(Object.keys(drawers)); // from another tab
});
window.addEventListener("beforeunload", (event) => {
  if (!finishEditing() || !choices.isDownloaded || !isKept) event.preventDefault();
});
select(proposals.find((finding) => !choices.reviewed[finding.number]) ?? findings[0]);
redraw([], wasRestored ? WORDS.restored : "");
