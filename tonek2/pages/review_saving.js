// The file's bytes with changes made, as transcripts/splicing.py makes them.
//
// A segment's changes are an object of slots. Each of its first characters has three: what comes
// before it, instead of it, and after it.

const data = JSON.parse(document.getElementById("data").textContent);
const [BEFORE, INSTEAD, AFTER] = [0, 1, 2];
const slotOf = (index, side) => 3 * index + side;
const indexOf = (slot) => Math.floor(slot / 3);
const fromBase64 = (text) => Uint8Array.from(atob(text), (char) => char.charCodeAt(0));
const lettersOf = (text) => text.replace(/[^\p{L}\p{N}]/gu, "");
const isLetter = (char = "") => lettersOf(char) !== "";
const TIMED_UNIT = /[A-Za-z0-9']+|[\p{L}\p{N}]/gu;
const original = fromBase64(data.file);
const codes = fromBase64(data.encoding.codes ?? "");

for (const segment of Object.values(data.segments)) segment.chars = Array.from(segment.text);

class Unwritable extends Error {}

function inSlot(segment, slots, slot) {
  return slots[slot] ?? (slot % 3 === INSTEAD ? segment.chars[indexOf(slot)] : "");
}

// What each character that changes becomes, in order.
function rewritten(segment, slots) {
  const { chars } = segment;
  const changed = new Map();
  for (const at of Object.keys(slots).map(indexOf)) {
    const sides = [BEFORE, INSTEAD, AFTER].map((side) => inSlot(segment, slots, slotOf(at, side)));
    changed.set(at, sides.join(""));
  }
  // A copy may lack a mark, so letters in a mark's place go to the letter beside it.
  for (const [at, text] of [...changed]) {
    const beside = [at - 1, at + 1].find((index) => isLetter(chars[index]));
    if (isLetter(chars[at]) || !isLetter(text) || beside === undefined) continue;
    const own = changed.get(beside) ?? chars[beside];
    changed.set(beside, beside < at ? own + text : text + own).set(at, "");
  }
  return [...changed].filter(([at, text]) => text !== chars[at]).sort((a, b) => a[0] - b[0]);
}

// The splices that make a segment's changes, and the names of the copies that cannot follow.
function splicesOf(segment, slots) {
  const changed = rewritten(segment, slots);
  const gone = changed.filter(([, text]) => !text).map(([at]) => at);
  for (const [first, last] of segment.lines) {
    const isEmptied = gone.filter((at) => first <= at && at < last).length === last - first;
    if (isEmptied) throw new Unwritable(WORDS.emptyLine);
  }
  const splices = [];
  const behind = new Set();
  for (const [at, text] of changed) {
    for (const copy of segment.copies) {
      const place = copy.places[at];
      const own = copy.takes_marks || text === " " ? text : lettersOf(text);
      if (place) splices.push(...spliced(place, segment.chars[at], own, copy));
      else if (place === null && !copy.is_times) behind.add(copy.name);
      else if (place === null && [...lettersOf(text)].length !== 1) throw new Unwritable(WORDS.untimed);
    }
  }
  return { splices, behind: [...behind] };
}

function spliced([start, end, ...rest], old, text, style) {
  const { gap } = style;
  const splice = (from, to, parts, goes = "") =>
    ({ start: from, end: to, bytes: encoded(parts.join("")), gap: encoded(goes) });
  if (style.is_times) {
    const count = text.match(TIMED_UNIT)?.length ?? 0;
    return count === 1 ? [] : [splice(start, end, [sharedOut(rest[0], count).join(gap)], gap)];
  }
  const chars = Array.from(text);
  if (chars[0] === old) {
    const after = rest.at(-1)?.[1] ?? end;
    return [splice(after, after, chars.slice(1).map((char) => gap + escaped(char, style)))];
  }
  if (chars.at(-1) === old) {
    return [splice(start, start, chars.slice(0, -1).map((char) => escaped(char, style) + gap))];
  }
  const written = chars.map((char) => escaped(char, style)).join(gap);
  return [splice(start, end, [written], gap), ...rest.map((span) => splice(...span, []))];
}

function sharedOut(pair, count) {
  const [first, last] = JSON.parse(pair);
  const scale = pair.includes(".") ? 1000 : 1;
  const edge = (n) => Math.round((first + ((last - first) * n) / count) * scale) / scale;
  return Array.from({ length: count }, (_, n) => `[${edge(n)}, ${edge(n + 1)}]`);
}

function escaped(char, style) {
  if (!style.json) {
    if (char < " " || style.reserved.includes(char)) throw new Unwritable(WORDS.reserved(char));
    return char;
  }
  if (style.json === "bare" || char < "\x7f") return JSON.stringify(char).slice(1, -1);
  return char.replace(/[^]/g, (unit) => {
    const code = unit.charCodeAt(0).toString(16).padStart(4, "0");
    return `\\u${style.json === "upper" ? code.toUpperCase() : code}`;
  });
}

function encoded(text) {
  const { name, characters } = data.encoding;
  const [, bits, order] = name.match(/^utf-(16|32)-(le|be)$/) ?? [];
  if (bits) {
    const units = (bits === "16" ? text.split("") : [...text]).map((unit) => unit.codePointAt(0));
    const shifts = [0, 8, 16, 24].slice(0, bits / 8);
    if (order === "be") shifts.reverse();
    return Uint8Array.from(units.flatMap((unit) => shifts.map((shift) => (unit >> shift) & 255)));
  }
  if (!characters) return new TextEncoder().encode(text);
  return Uint8Array.from(
    [...text].flatMap((char) => {
      if (char < "\x80") return [char.charCodeAt(0)];
      const number = characters.indexOf(char);
      if (number < 0) throw new Unwritable(WORDS.lacking(char, name));
      return [...codes.subarray(2 * number, 2 * number + 2)];
    }),
  );
}

// The parts of the file. What is deleted from a list takes the gap before it, or else the one after.
function withSplices(splices) {
  const holds = (gap, place) => gap.every((byte, step) => original[place + step] === byte);
  const parts = [];
  let done = 0;
  for (let { start, end, bytes, gap } of splices.sort((a, b) => a.start - b.start || a.end - b.end)) {
    if (!bytes.length && start - gap.length >= done && holds(gap, start - gap.length)) {
      start -= gap.length;
    } else if (!bytes.length && holds(gap, end)) {
      end += gap.length;
    }
    parts.push(original.subarray(done, start), bytes);
    done = end;
  }
  return [...parts, original.subarray(done)];
}
