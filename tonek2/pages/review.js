"use strict";
// Users' text enters the page only as text nodes.

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const bytes = (base64) => Uint8Array.from(atob(base64), (char) => char.charCodeAt(0));
const withStatus = (status) => data.findings.filter((finding) => finding.status === status);
const choices = [...withStatus("changed"), ...withStatus("doubtful")];
const bySegment = new Map();
const player = document.body.appendChild(new Audio());
let current = null;
let unsaved = false;

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function clock(seconds) {
  const parts = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const [first, ...rest] = parts[0] ? parts : parts.slice(1);
  return [first, ...rest.map((part) => String(part).padStart(2, "0"))].join(":");
}

function overlap(a, b) {
  return a.start === b.start || (a.start < b.end && b.start < a.end);
}

// The context is shown as it will be saved, with the other accepted changes in it.
function drawText(finding) {
  const chars = Array.from(finding.context);
  const offset = finding.contextStart;
  const [start, end] = [finding.start - offset, finding.end - offset];
  const old = chars.slice(start, end).join("");
  const before = chars.slice(0, start);
  const after = chars.slice(end);
  for (const other of [...bySegment.get(finding.segment)].reverse()) {
    if (!other.accepted || overlap(other, finding)) continue;
    const isAfter = other.start >= finding.end;
    const [side, place] = isAfter ? [after, other.start - finding.end] : [before, other.start - offset];
    if (place >= 0 && other.end <= offset + chars.length) {
      side.splice(place, other.end - other.start, other.new);
    }
  }
  finding.row.querySelector(".text").replaceChildren(
    (offset ? "…" : "") + before.join(""),
    element("del", old),
    element("ins", finding.new),
    after.join("") + (finding.continues ? "…" : ""),
  );
}

function draw(finding) {
  drawText(finding);
  finding.row.classList.toggle("accepted", finding.accepted);
  finding.row.querySelector(".accept").setAttribute("aria-pressed", finding.accepted);
  finding.row.querySelector(".reject").setAttribute("aria-pressed", !finding.accepted);
}

function drawTally() {
  const accepted = choices.filter((finding) => finding.accepted).length;
  byId("tally").textContent = `${accepted} of ${choices.length} accepted`;
}

function decide(finding, accepted) {
  if (!finding.patches.length || finding.accepted === accepted) return;
  const neighbours = bySegment.get(finding.segment);
  for (const other of neighbours) {
    if (accepted && overlap(other, finding)) other.accepted = false;
  }
  finding.accepted = accepted;
  unsaved = true;
  const reach = 2 * finding.context.length;
  neighbours.filter((other) => Math.abs(other.start - finding.start) <= reach).forEach(draw);
  drawTally();
}

function select(finding) {
  current?.row.classList.remove("current");
  current = finding;
  finding.row.classList.add("current");
}

function play(finding) {
  player.pause();
  if (!finding.clip) return;
  player.src = `data:audio/mpeg;base64,${finding.clip}`;
  player.play().catch(() => {}); // refused when the next clip starts first
}

function move(step) {
  const next = choices[choices.indexOf(current) + step];
  if (!next) return;
  select(next);
  next.row.focus({ preventScroll: true });
  next.row.scrollIntoView({ block: "nearest" });
  play(next);
}

function save() {
  const file = bytes(data.file);
  const patches = data.findings.filter((finding) => finding.accepted).flatMap((f) => f.patches);
  patches.sort((a, b) => a[0] - b[0] || a[1] - b[1]);
  const parts = [];
  let done = 0;
  for (const [start, end, replacement] of patches) {
    parts.push(file.subarray(done, start), bytes(replacement));
    done = end;
  }
  const blob = new Blob([...parts, file.subarray(done)], { type: "application/octet-stream" });
  const link = { href: URL.createObjectURL(blob), download: data.savedAs };
  Object.assign(document.createElement("a"), link).click();
  unsaved = false;
}

function addRow(finding) {
  const row = byId("row").content.firstElementChild.cloneNode(true);
  const part = (name) => row.querySelector(`.${name}`);
  const place = [finding.utterance ?? `segment ${finding.segment + 1}`, clock(finding.time)];
  part("reason").append(element("b", place.join(" · ")), finding.reason);
  finding.row = row;
  byId(finding.status.replace(" ", "-")).append(row);
  if (finding.status === "left alone") {
    const [start, end] = [finding.start, finding.end].map((place) => place - finding.contextStart);
    part("text").textContent = Array.from(finding.context).slice(start, end).join("");
    ["play", "confidence", "choice"].forEach((name) => part(name).remove());
    return;
  }
  row.tabIndex = -1;
  part("confidence").textContent = `${Math.round(100 * finding.confidence)}%`;
  part("play").disabled = !finding.clip;
  part("accept").disabled = !finding.patches.length;
  part("play").onclick = () => play(finding);
  part("accept").onclick = () => decide(finding, true);
  part("reject").onclick = () => decide(finding, false);
  row.addEventListener("focusin", () => select(finding));
  draw(finding);
}

function decideAndMove(accepted) {
  decide(current, accepted);
  move(1);
}

const KEYS = {
  ArrowDown: () => move(1),
  ArrowUp: () => move(-1),
  KeyJ: () => move(1),
  KeyK: () => move(-1),
  Space: () => play(current),
  KeyA: () => decideAndMove(true),
  KeyR: () => decideAndMove(false),
  KeyS: save,
};

// An input method hides the letter, and then the key's place has to do.
function onKey(event) {
  const letter = /^[a-z]$/i.test(event.key) ? `Key${event.key.toUpperCase()}` : null;
  const action = KEYS[letter ?? event.code];
  const pressesAButton = event.code === "Space" && event.target.matches("button");
  if (!action || pressesAButton || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  if (current || action === save) action();
}

for (const finding of data.findings) {
  finding.accepted = finding.status === "changed";
  if (!bySegment.has(finding.segment)) bySegment.set(finding.segment, []);
  if (finding.status !== "left alone") bySegment.get(finding.segment).push(finding);
}
data.findings.forEach(addRow);
for (const section of document.querySelectorAll("section")) {
  const count = section.querySelectorAll("article").length;
  section.querySelector("h2").append(element("span", count));
  section.hidden = !count && section.id !== "changed";
}
document.title = `${data.name}: review corrections`;
document.querySelector("h1").textContent = data.name;
byId("save").textContent = `Save ${data.savedAs}`;
byId("save").onclick = save;
// A button that kept the focus after a click would take the space bar from the player.
document.addEventListener("click", (event) => {
  if (event.detail) event.target.closest("article")?.focus({ preventScroll: true });
});
document.addEventListener("keydown", onKey);
window.addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
if (choices.length) select(choices[0]);
drawTally();
