// What is wrong with the page as the browser has laid it out, by kind of fault.
() => {
  const faults = { overflow: [], clipped: [], overlapping: [], faint: [] };
  const width = document.documentElement.clientWidth;
  if (document.documentElement.scrollWidth > width) faults.overflow.push("the page");
  for (const table of document.querySelectorAll(".effects")) {
    const holder = table.parentElement;
    if (holder.scrollWidth > holder.clientWidth + 1) faults.overflow.push(table.innerText.slice(0, 80));
  }

  const context = document.createElement("canvas").getContext("2d", { willReadFrequently: true });
  const luminances = new Map();
  // Of these colours, painted one over the other, as WCAG 2 defines it.
  const luminance = (colours) => {
    const key = colours.join();
    if (!luminances.has(key)) {
      for (const colour of ["white", ...colours]) {
        context.fillStyle = colour;
        context.fillRect(0, 0, 1, 1);
      }
      const [r, g, b] = [...context.getImageData(0, 0, 1, 1).data]
        .map((x) => x / 255)
        .map((x) => (x <= 0.04045 ? x / 12.92 : ((x + 0.055) / 1.055) ** 2.4));
      luminances.set(key, 0.2126 * r + 0.7152 * g + 0.0722 * b);
    }
    return luminances.get(key);
  };
  const contrast = (element) => {
    const behind = [];
    for (let own = element; own; own = own.parentElement) {
      behind.unshift(getComputedStyle(own).backgroundColor);
    }
    const style = getComputedStyle(element);
    const ink = element instanceof SVGElement ? style.fill.replace(/currentcolor/gi, style.color) : style.color;
    const [a, b] = [luminance(behind), luminance([...behind, ink])];
    return (Math.max(a, b) + 0.05) / (Math.min(a, b) + 0.05);
  };

  const boxes = [];
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (walker.nextNode()) {
    const node = walker.currentNode, element = node.parentElement, text = node.data.trim();
    if (!text || element.closest("title, math") || !element.checkVisibility()) continue;
    const range = document.createRange();
    range.selectNodeContents(node);
    const card = (element.closest(".card") ?? document.body).getBoundingClientRect();
    const scrolls = element.closest(".fit, .steps dd");
    for (const box of range.getClientRects()) {
      if (box.width < 1) continue;
      if (!scrolls && (box.left < card.left - 1 || box.right > card.right + 1)) faults.clipped.push(text);
      boxes.push({ box, node, text });
    }
    if (contrast(element) < 4.5) faults.faint.push(`${text}: ${contrast(element).toFixed(2)}`);
  }

  boxes.sort((a, b) => a.box.top - b.box.top);
  boxes.forEach((a, i) => {
    for (let k = i + 1; k < boxes.length && boxes[k].box.top < a.box.bottom - 3; k++) {
      const b = boxes[k];
      const shared = Math.min(a.box.right, b.box.right) - Math.max(a.box.left, b.box.left);
      if (a.node !== b.node && shared > 1) faults.overlapping.push(`${a.text} / ${b.text}`);
    }
  });
  return Object.fromEntries(
    Object.entries(faults).filter(([, found]) => found.length).map(([kind, found]) => [kind, found.slice(0, 5)])
  );
}
