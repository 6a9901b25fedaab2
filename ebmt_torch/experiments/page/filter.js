// Hides the sentences that do not fit the form. It only reads the page's own text.
const form = document.querySelector("form");
const articles = [...document.querySelectorAll("article")];
const texts = articles.map((article) =>
  [...article.querySelectorAll("p")].map((p) => p.textContent).join("\n").toLowerCase());

function filter() {
  const words = form.elements.words.value.toLowerCase();
  const chosen = [...form.querySelectorAll("select")].map((menu) => menu.value).filter(Boolean);
  articles.forEach((article, at) => {
    const tags = article.dataset.tags.split(" ");
    article.hidden = !texts[at].includes(words) || !chosen.every((tag) => tags.includes(tag));
  });
  form.elements.shown.value = `${articles.filter((article) => !article.hidden).length} shown`;
}

if (form) {
  form.addEventListener("input", filter);
  form.addEventListener("submit", (event) => event.preventDefault());
  filter();
}
