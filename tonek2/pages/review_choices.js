// What a person has chosen and typed. The browser keeps it, since a page cannot tell whether a
// download came to anything.

const STORAGE_KEY = `tonek2-review-1-${data.key}`;
const UNDO_DEPTH = 100;
const findingsIn = {};
const proposed = {}; // each segment's slots, as `correct` wrote it

data.findings.forEach((finding, number) => {
  finding.number = number;
  finding.slots = Object.fromEntries(finding.steps.map(([at, side, text]) => [slotOf(at, side), text]));
  if (finding.status !== "left alone") (findingsIn[finding.segment] ??= []).push(finding);
  if (finding.status === "changed") Object.assign((proposed[finding.segment] ??= {}), finding.slots);
});

const choices = {
  slots: {}, // of the segments that were touched
  reviewed: {}, // by a finding's number
  history: [],
  isDownloaded: true,
};

function restore() {
  try {
    const kept = JSON.parse(localStorage.getItem(STORAGE_KEY));
    return Boolean(kept && Object.assign(choices, kept));
  } catch {
    return false;
  }
}

function keep() {
  try {
    localStorage.setItem(STORAGE_KEY, JSON.stringify(choices));
    return true;
  } catch {
    return false;
  }
}

const slotsIn = (segment) => choices.slots[segment] ?? proposed[segment] ?? {};
const range = (first, last) => Array.from({ length: Math.max(0, last - first) }, (_, n) => first + n);

// Those of its old text, and any other in which it inserts.
function slotsUnder(finding) {
  const own = Object.keys(finding.slots).map(Number);
  const inside = range(slotOf(finding.start, BEFORE), slotOf(finding.end, BEFORE));
  return [...new Set([...inside, ...own])].sort((a, b) => a - b);
}

function textOf(segment, slotNumbers) {
  return slotNumbers.map((slot) => inSlot(data.segments[segment], slotsIn(segment), slot)).join("");
}

function isTaken(finding, slots = slotsIn(finding.segment)) {
  const own = Object.entries(finding.slots);
  return own.length > 0 && own.every(([slot, text]) => slots[slot] === text);
}

// Gives a segment other slots, or throws Unwritable. Returns the copies that newly fall behind.
function change(segment, slots, reviewed) {
  const before = splicesOf(data.segments[segment], slotsIn(segment)).behind;
  const { behind } = splicesOf(data.segments[segment], slots);
  const fresh = reviewed.map((finding) => finding.number).filter((n) => !choices.reviewed[n]);
  if (fresh.length || JSON.stringify(slots) !== JSON.stringify(slotsIn(segment))) {
    const step = { segment, slots: slotsIn(segment), fresh, finding: reviewed[0]?.number };
    choices.history = [...choices.history, step].slice(-UNDO_DEPTH);
    choices.slots[segment] = slots;
    fresh.forEach((number) => (choices.reviewed[number] = true));
    choices.isDownloaded = false;
  }
  return behind.filter((name) => !before.includes(name));
}

function undoChange() {
  const step = choices.history.pop();
  if (!step) return null;
  choices.slots[step.segment] = step.slots;
  step.fresh.forEach((number) => delete choices.reviewed[number]);
  choices.isDownloaded = false;
  return step;
}

// Accepting takes the place of any change that it overlaps. Rejecting leaves those as they are.
function decided(finding, accepted) {
  const slots = { ...slotsIn(finding.segment) };
  const under = slotsUnder(finding);
  const overlapping = findingsIn[finding.segment].filter(
    (other) => other !== finding && isTaken(other) && under.some((slot) => slot in other.slots),
  );
  under.forEach((slot) => delete slots[slot]);
  for (const other of overlapping) {
    if (!accepted && !isTaken(finding)) Object.assign(slots, other.slots);
    if (accepted) Object.keys(other.slots).forEach((slot) => delete slots[slot]);
  }
  return accepted ? Object.assign(slots, finding.slots) : slots;
}

function toggled(finding, slot) {
  const slots = { ...slotsIn(finding.segment) };
  if (slots[slot] === finding.slots[slot]) delete slots[slot];
  else slots[slot] = finding.slots[slot];
  return slots;
}

// The slots with which a segment's characters from `first` to `last` read as `text`.
function retyped(segment, first, last, text) {
  const { chars } = data.segments[segment];
  const slots = { ...slotsIn(segment) };
  const numbers = range(slotOf(first, BEFORE), slotOf(last, BEFORE));
  const old = numbers.flatMap((slot) => [...textOf(segment, [slot])].map((char) => ({ slot, char })));
  const filled = Object.fromEntries(numbers.map((slot) => [slot, ""]));
  const pairs = aligned(old.map(({ char }) => char), [...text]);
  let previous = null;
  pairs.forEach(([index, char], step) => {
    if (index !== null) {
      previous = old[index];
      filled[previous.slot] += char;
      return;
    }
    // What is inserted keeps to a letter, which every copy has.
    const next = old[pairs.slice(step).find(([own]) => own !== null)?.[0]];
    const follows = previous && (isLetter(previous.char) || !next || !isLetter(char));
    const slot = follows ? previous.slot : (next?.slot ?? numbers[0]);
    filled[slot % 3 !== INSTEAD ? slot : slot + (follows ? 1 : -1)] += char;
  });
  for (const slot of numbers) {
    if (filled[slot] === (slot % 3 === INSTEAD ? chars[indexOf(slot)] : "")) delete slots[slot];
    else slots[slot] = filled[slot];
  }
  return slots;
}

// The fewest edits, as [index in `old` or null, its new character or ""].
function aligned(old, typed) {
  const costs = range(0, old.length + 1).map((i) => range(i, i + typed.length + 1));
  const paired = (i, j) => costs[i - 1][j - 1] + (old[i - 1] === typed[j - 1] ? 0 : 1);
  for (let i = 1; i <= old.length; i++) {
    for (let j = 1; j <= typed.length; j++) {
      costs[i][j] = Math.min(paired(i, j), costs[i - 1][j] + 1, costs[i][j - 1] + 1);
    }
  }
  const pairs = [];
  for (let [i, j] = [old.length, typed.length]; i || j; ) {
    if (i && j && costs[i][j] === paired(i, j)) pairs.push([--i, typed[--j]]);
    else if (i && costs[i][j] === costs[i - 1][j] + 1) pairs.push([--i, ""]);
    else pairs.push([null, typed[--j]]);
  }
  return pairs.reverse();
}

const changedSegments = () => Object.keys({ ...proposed, ...choices.slots });

function changedCharacters() {
  const texts = changedSegments().flatMap((segment) => Object.values(slotsIn(segment)));
  return texts.reduce((sum, text) => sum + Math.max(1, [...text].length), 0);
}

function savedFile() {
  return withSplices(changedSegments().flatMap((n) => splicesOf(data.segments[n], slotsIn(n)).splices));
}

const LONGEST_NAME = 4;
const JOINS_A_NAME = /^(?![的了着过是在和与及对把被从向到为也都就还说我你他她它这那有不])\p{Script=Han}$/u;

// The words that were typed, and those accepted that are no everyday word. The browser's dictionary
// cuts a name that it lacks into single characters, so those beside a change go with it.
function chosenTerms() {
  const terms = new Set();
  if (!Intl.Segmenter) return terms;
  const segmenter = new Intl.Segmenter("zh", { granularity: "word" });
  for (const [segment, slots] of Object.entries(choices.slots)) {
    const taken = (findingsIn[segment] ?? []).filter((finding) => isTaken(finding));
    const kinds = []; // of each UTF-16 unit of the text
    let text = "";
    for (const slot of range(0, slotOf(data.segments[segment].chars.length, BEFORE))) {
      const finding = slot in slots && taken.find((own) => slot in own.slots);
      const kind = finding ? choices.reviewed[finding.number] && "accepted" : slot in slots && "typed";
      text += textOf(segment, [slot]);
      while (kinds.length < text.length) kinds.push(kind);
    }
    const words = [...segmenter.segment(text)];
    const kindsIn = (word) => kinds.slice(word.index, word.index + word.segment.length);
    const isChosen = (word) => word?.isWordLike && kindsIn(word).some(Boolean);
    for (let last = 0; last < words.length; last++) {
      if (!isChosen(words[last])) continue;
      let first = last;
      while (isChosen(words[last + 1])) last++;
      const term = () => words.slice(first, last + 1).map((word) => word.segment).join("");
      const isOneWord = first === last && term().length > 1;
      if (isOneWord && !kindsIn(words[first]).includes("typed")) continue;
      const joins = (word) => !isOneWord && term().length < LONGEST_NAME && JOINS_A_NAME.test(word?.segment);
      while (joins(words[first - 1])) first--;
      while (joins(words[last + 1])) last++;
      if (term().length > 1 && /\p{Script=Han}/u.test(term())) terms.add(term());
    }
  }
  return terms;
}
