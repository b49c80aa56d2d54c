// Every node is made here, and text enters only through textContent.

const SVG = "http://www.w3.org/2000/svg";

function fill(node, attributes, content) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (typeof content === "string") node.textContent = content;
  else for (const child of content) if (child) node.appendChild(child);
  return node;
}

/** `content` is text, or a list of nodes in which empty entries are skipped. */
export function html(tag, attributes = {}, content = []) {
  return fill(document.createElement(tag), attributes, content);
}

export function svg(tag, attributes = {}, content = []) {
  return fill(document.createElementNS(SVG, tag), attributes, content);
}

export function table(headings, rows) {
  const head = html("tr", {}, headings.map((text) => html("th", { scope: "col" }, text)));
  const body = rows.map((cells) => html("tr", {}, cells));
  return html("table", {}, [html("thead", {}, [head]), html("tbody", {}, body)]);
}

/**
 * Make the children of `parent` equal to `fresh`, keeping the nodes that are already there, so
 * that an update loses no selection, focus, scroll position or click.
 */
export function update(parent, fresh) {
  const old = [...parent.childNodes];
  fresh.forEach((node, index) => {
    const kept = old[index];
    if (!kept) parent.appendChild(node);
    else if (kept.nodeName !== node.nodeName) kept.replaceWith(node);
    else if (kept.nodeType === Node.TEXT_NODE) {
      if (kept.textContent !== node.textContent) kept.textContent = node.textContent;
    } else {
      for (const name of kept.getAttributeNames()) {
        if (!node.hasAttribute(name)) kept.removeAttribute(name);
      }
      for (const { name, value } of node.attributes) {
        if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
      }
      update(kept, [...node.childNodes]);
    }
  });
  for (const node of old.slice(fresh.length)) node.remove();
}
