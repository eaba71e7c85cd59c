// Which runs the words in the filter mean. The words and the rows are read alike, as numbers and other words.
"use strict";

const NUMBER = /^(\d[\d,]*\.?\d*|\.\d+)(e[-+]?\d+)?([kmb%])?$/;
const UNITS = { k: 1e3, m: 1e6, b: 1e9, "%": 0.01 };
const SYNONYMS = [
  [/(?<=[a-z])_(?=[a-z])|[=:;()]|,(?!\d)/g, " "],
  [/\blearning\s+rates?\b/g, "lr"],
  [/\bconstant\s+lr\b(?!\s+[\d.]+(e-|\.)\d)/g, "constant"],
  [/\bpeak\s+lr\b/g, "lr"],
  [/\bfrom\s+run\b/g, "parent"],
  [/\b(param(eter)?s?|with|and|over)\b/g, " "],
  [/#(?=\d)/g, "run "],
  [/\s+%/g, "%"],
];

// The page rounds a learning rate to three digits, and people round a model's size further.
function wordsOf(text) {
  const plain = SYNONYMS.reduce((each, [from, to]) => each.replace(from, to), text.toLowerCase());
  return (plain.match(/\S+/g) ?? []).map((word) => {
    const [, digits, exponent = "", unit] = word.match(NUMBER) ?? [];
    const value = digits && Number(digits.replaceAll(",", "") + exponent) * (UNITS[unit] ?? 1);
    return { word, value, margin: value * (UNITS[unit] >= 1e6 ? 0.02 : value < 1 ? 0.005 : 1e-9) };
  });
}

// A number is never a part of a word, so that 1 does not find chunk1.
const means = ({ word, value, margin }, other) =>
  value === undefined ? other.word.includes(word) : Math.abs(other.value - value) <= margin;
const holds = (phrase, typed) =>
  phrase.some((_, at) => typed.every((each, i) => phrase[at + i] && means(each, phrase[at + i])));

// A long name may hold settings that the run did not use, so the rest of a row counts only where no setting matches.
const phrases = data.runs.map(({ number, settings, wsd }, i) => {
  const rest = [...byId("tree").children[i].querySelectorAll("small")].map(({ textContent }) => textContent);
  const read = (texts) => texts.flatMap((text) => text.split(/, | · |; /)).map(wordsOf);
  return [read([`run ${number}`, ...settings, wsd ? `wsd ${wsd} cooldown` : ""]), read(rest)];
});
const isKeyOf = ([key, value, more], typed) => key?.word === typed.word && value?.value !== undefined && !more;

// Words that stand together in some row must do so in each row found: "run 8" is not "run" and "8".
function runsMatching(text) {
  const typed = wordsOf(text);
  let found = runs;
  while (typed.length) {
    const isPair = typed[1]?.value !== undefined && phrases.some(([own]) => own.some((each) => isKeyOf(each, typed[0])));
    let [length, matching] = [typed.length + 1, []];
    while (!matching.length && length > (isPair ? 2 : 1)) {
      const words = typed.slice(0, --length);
      const having = (part) => runs.filter((_, i) => phrases[i][part].some((phrase) => holds(phrase, words)));
      matching = [having(0), having(1)].find((each) => each.length) ?? [];
    }
    found = found.filter((run) => matching.includes(run));
    typed.splice(0, length);
  }
  return found;
}
