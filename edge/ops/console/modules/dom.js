// Building elements. Everything from the server goes into the page as text, never as markup.

export const $ = (selector) => document.querySelector(selector);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

// Replaces only the children that differ, so that focus and selection survive a refresh.
export function updateChildren(parent, children) {
  for (const [index, child] of children.entries()) {
    const old = parent.children[index];
    if (!old) {
      parent.append(child);
    } else if (!old.isEqualNode(child)) {
      const hadFocus = old.contains(document.activeElement);
      old.replaceWith(child);
      if (hadFocus) {
        const focusable = child.querySelector("summary") ?? child;
        focusable.focus();
      }
    }
  }

  while (parent.children.length > children.length) {
    parent.lastElementChild.remove();
  }
}

const openRowIds = new Set();

// A row that opens to show more, and stays open when it is drawn again.
export function expandable(id, summaryParts, ...content) {
  const row = element("details", "", element("summary", "", ...summaryParts), ...content);
  row.open = openRowIds.has(id);
  row.ontoggle = () => {
    if (row.open) {
      openRowIds.add(id);
    } else {
      openRowIds.delete(id);
    }
  };
  return row;
}
