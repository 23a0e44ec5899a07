// Sort a table by a click on a heading, and filter its rows by what is typed above it.
for (const figure of document.querySelectorAll("figure.sortable")) {
  const body = figure.querySelector("tbody"), rows = [...body.rows];
  figure.querySelectorAll("th").forEach((heading, column, headings) => {
    heading.querySelector("button").onclick = () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headings.forEach(other => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const compare = heading.classList.contains("text")
        ? (a, b) => sign * a.textContent.localeCompare(b.textContent)
        : (a, b) => isNaN(a.dataset.value) - isNaN(b.dataset.value) || sign * (a.dataset.value - b.dataset.value);
      body.replaceChildren(...rows.sort((a, b) => compare(a.cells[column], b.cells[column])));
    };
  });
  figure.querySelector("input").oninput = event => {
    const plain = text => text.toLowerCase().replaceAll("−", "-"), wanted = plain(event.target.value.trim());
    for (const row of rows) row.hidden = ![...row.querySelectorAll(".text")].some(cell => plain(cell.textContent).includes(wanted));
  };
}
