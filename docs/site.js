// Sphinx's search matches inside words, so that "rate" finds "separated", and it opens a page at its top.
// Here a term must begin a word, and a hit opens at the passage that has the terms.

const begins = term => new RegExp(`(?<![\\p{L}\\p{N}])${term.replace(/[^\p{L}\p{N}_]/gu, "")}`, "iu");
// Sphinx keeps the terms for the next page, which forgets them once it has loaded.
const termsOfThisPage = (localStorage.getItem("sphinx_highlight_terms") ?? "").split(" ").filter(Boolean);

// The first heading with all terms, or else the first passage with the most of them.
function bestPassage(page, terms) {
  const score = node => terms.filter(term => begins(term).test(node.textContent)).length;
  const heading = [...page.querySelectorAll(":is(h1, h2, h3)")].find(node => score(node) === terms.length);
  const passages = [...page.querySelectorAll("p, pre, dt")], most = Math.max(1, ...passages.map(score));
  return heading ?? passages.find(node => score(node) === most);
}

function summary(html, stems, anchor) {
  const page = new DOMParser().parseFromString(html, "text/html"), terms = [...stems];
  const found = bestPassage(page.getElementById(anchor.slice(1)) ?? page.querySelector("[role=main]"), terms);
  const passage = found?.matches(":is(h1, h2, h3)") ? found.parentElement.querySelector("p") : found;
  const text = passage?.textContent ?? "", start = Math.max(0, text.search(begins(terms[0] ?? "")) - 120);
  const shown = `${start ? "…" : ""}${text.slice(start, start + 240)}${text.length > start + 240 ? "…" : ""}`;
  return Object.assign(document.createElement("p"), { className: "context", textContent: shown });
}

function unmarkInsideWords() {
  for (const mark of document.querySelectorAll(".highlighted")) {
    if (/[\p{L}\p{N}]$/u.test(mark.previousSibling?.textContent ?? "")) mark.className = "";
  }
}

addEventListener("DOMContentLoaded", () => {
  new MutationObserver(unmarkInsideWords).observe(document.body, { childList: true, subtree: true });
  if (document.getElementById("search-results")) Search.makeSearchSummary = summary;
  else if (termsOfThisPage.length && !location.hash) {
    bestPassage(document.querySelector("[role=main]"), termsOfThisPage)?.scrollIntoView({ behavior: "instant" });
  }
});
