// Lists what is wrong with the page as it is shown now.
(() => {
  const faults = new Set();
  const all = (selector) => [...document.querySelectorAll(selector)];

  for (const box of [document.documentElement, ...all(".card")]) {
    if (box.scrollWidth > box.clientWidth + 1) {
      const edge = box.getBoundingClientRect().left + box.clientWidth + 1;
      const culprit = [...box.querySelectorAll("*")].findLast((e) => !e.closest(".unseen") && e.getBoundingClientRect().right > edge);
      faults.add(`${box.id || box.className || "the page"} is ${box.scrollWidth - box.clientWidth} pixels too wide, at ${culprit?.outerHTML.slice(0, 80)}`);
    }
  }
  for (const input of all("input:not([type=hidden]), select, textarea")) {
    if (!input.labels.length && !input.ariaLabel) {
      faults.add(`${input.name} has no label`);
    }
  }
  if (innerWidth < 500) {
    for (const target of all(".button:not(.skip), .tabs a, .segments a, .top nav a, .card > header a, .back, .option, summary")) {
      const { height } = target.getBoundingClientRect();
      if (height > 0 && height < 40) {
        faults.add(`"${target.textContent.trim()}" is only ${Math.round(height)} pixels high`);
      }
    }
  }
  for (const input of all(".limits input:not([inputmode]), [name=amount]:not([inputmode])")) {
    faults.add(`${input.name} has no number keyboard`);
  }
  if (all(".injected").length) {
    faults.add("a name was taken for markup");
  }

  // A canvas lays translucent colours on each other, in whatever syntax they come.
  const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const luminance = (colours) => {
    for (const colour of colours) {
      canvas.fillStyle = colour;
      canvas.fillRect(0, 0, 1, 1);
    }
    const linear = (c) => (c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4);
    const [r, g, b] = [...canvas.getImageData(0, 0, 1, 1).data].map((c) => linear(c / 255));
    return 0.2126 * r + 0.7152 * g + 0.0722 * b;
  };
  const backgrounds = (e) => (e ? [...backgrounds(e.parentElement), getComputedStyle(e).backgroundColor] : []);
  for (const e of all("body *")) {
    const hasText = [...e.childNodes].some((node) => node.nodeType === Node.TEXT_NODE && node.data.trim());
    if (!hasText || e.closest(".unseen, .tip") || !e.checkVisibility()) {
      continue;
    }
    const paper = luminance(backgrounds(e)) + 0.05;
    const ink = luminance([getComputedStyle(e).color]) + 0.05;
    const contrast = Math.max(paper, ink) / Math.min(paper, ink);
    if (contrast < 4.5) {
      faults.add(`${e.localName}.${e.className} has a contrast of ${contrast.toFixed(1)}`);
    }
  }
  return [...faults];
})();
