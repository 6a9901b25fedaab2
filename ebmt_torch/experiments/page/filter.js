// Hides the sentences that do not fit the form. It only reads the page's own text.
const form = document.querySelector("form");
const articles = [...document.querySelectorAll("article")];
const texts = articles.map(searchableText);

function searchableText(article) {
  const paragraphs = [...article.querySelectorAll("p")];
  return paragraphs.map((paragraph) => paragraph.textContent).join("\n").toLowerCase();
}

function filter() {
  const words = form.elements.words.value.toLowerCase();
  const menus = [...form.querySelectorAll("select")];
  const chosenTags = menus.map((menu) => menu.value).filter((tag) => tag !== "");
  articles.forEach((article, position) => {
    const tags = article.dataset.tags.split(" ");
    const hasWords = texts[position].includes(words);
    const hasTags = chosenTags.every((tag) => tags.includes(tag));
    article.hidden = !(hasWords && hasTags);
  });
  const shown = articles.filter((article) => !article.hidden);
  form.elements.shown.value = `${shown.length} shown`;
}

if (form) {
  form.addEventListener("input", filter);
  form.addEventListener("submit", (event) => event.preventDefault());
  filter();
}
