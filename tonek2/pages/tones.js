"use strict";
// A click on a syllable plays it, from the audio of its section.

let timer;
document.addEventListener("click", (event) => {
  const syllable = event.target.closest("g[data-start]");
  if (!syllable) return;
  const audio = syllable.closest("section").querySelector("audio");
  clearTimeout(timer);
  document.querySelectorAll("audio").forEach((other) => other.pause());
  audio.currentTime = syllable.dataset.start;
  audio.play().then(() => {
    timer = setTimeout(() => audio.pause(), syllable.dataset.ms);
  });
});
