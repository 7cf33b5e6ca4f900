// Search and sort. Without scripts, every row shows in its first order.
for (const table of document.querySelectorAll("table[data-search]")) {
  const body = table.tBodies[0], rows = [...body.rows], first = Number(table.dataset.rows);
  const search = Object.assign(document.createElement("input"), { type: "search", placeholder: table.dataset.search });
  const more = Object.assign(document.createElement("button"), { className: "more" });
  const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  let all = false;
  const show = () => {
    const words = plain(search.value).split(/\s+/);
    const found = rows.filter((row) => words.every((word) => plain(row.dataset.name).includes(word)));
    const shown = new Set(all ? found : found.slice(0, first));
    for (const row of rows) row.hidden = !shown.has(row);
    more.hidden = found.length > 0 && shown.size === found.length;
    more.disabled = !found.length;
    more.textContent = found.length ? `Show all ${found.length}` : "Nothing matches";
  };
  search.setAttribute("aria-label", table.dataset.search);
  search.addEventListener("input", show);
  more.addEventListener("click", () => { all = true; show(); });
  for (const head of table.tHead.rows[0].cells) {
    const button = document.createElement("button");
    button.append(...head.childNodes);
    head.append(button);
    head.addEventListener("click", () => {
      const usual = head.matches(".text, .rank") ? "ascending" : "descending";
      const rising = (head.ariaSort === usual) !== (usual === "ascending");
      for (const other of head.parentNode.cells) other.ariaSort = null;
      head.ariaSort = rising ? "ascending" : "descending";
      const cell = (row) => row.cells[head.cellIndex];
      const value = (row) => parseFloat(cell(row).dataset.value);
      const order = (a, b) => head.matches(".text")
        ? cell(a).textContent.localeCompare(cell(b).textContent, undefined, { numeric: true })
        : value(a) - value(b) || 0;
      const unknown = (row) => !head.matches(".text") && Number.isNaN(value(row));
      rows.sort((a, b) => unknown(a) - unknown(b) || (rising ? 1 : -1) * order(a, b));
      body.append(...rows);
      show();
    });
  }
  table.before(search);
  table.after(more);
  show();
}
