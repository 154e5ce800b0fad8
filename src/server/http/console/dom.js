// Builds the page's nodes.
//
// Each panel is a function from the server's answer to fresh nodes, which `patch` merges into the page. Text reaches
// the page only as text nodes and is never parsed, so no name, row or error can become markup.

export const byId = (id) => document.getElementById(id);

const elementFactory = (namespace) => (tag, attributes, ...children) => {
  const element = document.createElementNS(namespace, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
};

export const html = elementFactory("http://www.w3.org/1999/xhtml");
export const svg = elementFactory("http://www.w3.org/2000/svg");
export const note = (text) => html("p", { class: "note" }, text);
export const failure = (text) => html("p", { class: "error" }, text);

/** Makes the children of `parent` equal to `nodes`. Only what differs changes, so focus and selection stay. */
export function patch(parent, nodes) {
  const oldNodes = [...parent.childNodes];
  for (const surplus of oldNodes.slice(nodes.length)) surplus.remove();
  for (const [index, node] of nodes.entries()) {
    const old = oldNodes[index];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) continue;
    else if (old.nodeName !== node.nodeName || node instanceof Text) old.replaceWith(node);
    else {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) old.setAttribute(name, value);
      patch(old, [...node.childNodes]);
    }
  }
}

/** A table that scrolls. Each cell is a string, a node, or null for SQL's NULL. */
export function table(columns, rows) {
  const cell = (value) => (value === null ? html("td", { class: "null" }, "NULL") : html("td", {}, value));
  const head = html("thead", {}, html("tr", {}, ...columns.map((name) => html("th", { scope: "col" }, name))));
  const body = html("tbody", {}, ...rows.map((row) => html("tr", {}, ...row.map(cell))));
  return html("div", { class: "scroll", tabindex: 0 }, html("table", {}, head, body));
}
