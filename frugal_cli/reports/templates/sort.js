// Sorts the table before this script by the heading that is clicked. Missing values stay last.
{
  const table = document.currentScript.previousElementSibling.querySelector("table");
  const headings = [...table.tHead.rows[0].cells];
  const byName = new Intl.Collator("en", { numeric: true }).compare;
  const sort = (column, sign) => {
    const heading = headings[column];
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const number = (text) => Number(text.replaceAll(",", ""));
    const compare = heading.classList.contains("number") ? (a, b) => number(a) - number(b) : byName;
    const missing = (text) => text === "n/a" || text === "";
    const rows = [...table.tBodies[0].rows].map((row) => [row.cells[column].textContent, row]);
    rows.sort(([a], [b]) => (missing(a) || missing(b) ? missing(a) - missing(b) : sign * compare(a, b)));
    table.tBodies[0].append(...rows.map(([, row]) => row));
    // So that the order is still there after Back.
    history.replaceState({ column, sign }, "");
  };
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    sort(column, heading.getAttribute("aria-sort") === "ascending" ? -1 : 1);
  }));
  if (headings[history.state?.column]) sort(history.state.column, history.state.sign);
}
