"""A translator writes as its corpus does. The words are made up, in the manner of each script."""

import logging
import unicodedata
from itertools import product

import pytest

import ebmt_torch
from ebmt_torch.text.conventions import Conventions
from ebmt_torch.text.language import Language, LanguageConfig
from ebmt_torch.text.learner import Learner
from ebmt_torch.text.round_trip import changed_lines
from tests.toy import config_of, french_pairs, train, write_tsv

ENGLISH = ["Hunters", "Girls", "Elders"], ["carry", "hide", "paint"], ["stones", "boats", "drums"]


def nfd(text):
    return unicodedata.normalize("NFD", text)


# Three subjects, three verbs and three objects; what joins them; and what ends a sentence.
WRITINGS = {
    "a colon": ("Ta:wi|Ke:ro|Sho:na|wa:ki|ne:ho|ru:sa|te:ni|ka:ho|o:wa", " ", "."),
    "a plus": ("+ki|t+ri|'uxa|p+kwe|me'u+|n+a|tet+|'+ma|kan+'a", " ", "."),
    "a digit and a sign": ("S7ek|Lh=a|T7u|ma7|q=el|sw7a|k=em|lu7|t=aq", " ", "."),
    "a mark after each syllable": ("རྔོན་པ་|བུ་མོ་|རྒན་པོ་|འཁྱེར་|སྦས་|བྲིས་|རྡོ་|གྲུ་|རྔ་", "", "།"),
    "a mark after each word": ("አዳኝ፡|ልጅ፡|ሽማግሌ፡|ያዘ፡|ደበቀ፡|ቀባ፡|ድንጋይ|ጀልባ|ከበሮ", "", "።"),
    "a space without width": ("ព្រាន|ក្មេង|ចាស់|យួរ|លាក់|លាប|ថ្ម|ទូក|ស្គរ", "\u200b", "។"),
    "decomposed": (nfd("Ọdẹ́|Ọmọ́|Àgbà|gbé|pamọ́|kùn|òkúta|ọkọ̀|ìlù"), " ", "."),
    "in no normal form": ("\u095bर|ल\u095cकी|बू\u095dा|पक\u095c|रख|रंग|\u095eल|नाव|ढोल", " ", "।"),
    "escaped": (
        "we &apos;ll|I &apos;d|he|re @-@ lay|hide|dye|&quot; it &quot;|ore|tin",
        " ",
        " .",
    ),
    "in subwords": ("Hun@@ ters|Gir@@ ls|Men|car@@ ry|hide|dye|sto@@ nes|bo@@ ats|tins", " ", " ."),
    "in pieces": ("▁Hun ters|▁Gir ls|▁Men|▁car ry|▁hide|▁dye|▁sto nes|▁bo ats|▁tins", " ", " ."),
    "tokenised": ("We ca n't|I do n't|U.S. men|lift|re-hide|dye|a/b|it 's|tins", " ", " ."),
}


def corpus_of(writing):
    words, joint, end = WRITINGS[writing]
    words = words.split("|")
    pairs = {}
    for choice in product(range(3), repeat=3):
        source = " ".join(part[at] for part, at in zip(ENGLISH, choice, strict=True))
        target = joint.join(words[3 * place + at] for place, at in enumerate(choice))
        pairs[choice] = f"{source}.", target + end
    new = [pairs.pop(choice) for choice in ((0, 1, 2), (1, 2, 0), (2, 0, 1))]
    return list(pairs.values()), new


@pytest.mark.parametrize("writing", WRITINGS)
def test_new_sentences_are_written_as_the_corpus_would(writing, tmp_path, caplog):
    pairs, new = corpus_of(writing)
    with caplog.at_level(logging.INFO, "ebmt_torch"):
        model = train(pairs, config_of("hybrid", minus=["joint"]))
    assert "Tokenising and rejoining keeps 100.0% of 24" in caplog.text
    ebmt_torch.save(model, tmp_path)
    sources, targets = map(list, zip(*new, strict=True))
    assert ebmt_torch.load(tmp_path).translate(sources) == targets


@pytest.mark.parametrize("writing", ["decomposed", "a space without width", "a plus"])
def test_markup_and_terms_keep_their_places(writing, tmp_path):
    pairs, ((source, target), *_) = corpus_of(writing)
    model, words = train(pairs, config_of("hiero")), WRITINGS[writing][0].split("|")
    (marked,) = model.translate([source.replace("drums", "<b>drums</b>")])
    assert marked == target.replace(words[8], f"<b>{words[8]}</b>")
    model.use_glossary(write_tsv(tmp_path / "terms.tsv", [("drums", words[6])]))
    assert model.translate([source]) == [target.replace(words[8], words[6])]


def test_ordinary_punctuation_is_no_letter():
    lines = [f'Ankara\'da ev: {x}, {y} ve {x}/{y} ("{x}").' for x, y in product("abcde", "fghij")]
    lines += ["Ankara ev " + " ".join("abcdefghij")] * 25
    assert Conventions.learn(lines, is_target=True) == Conventions()
    assert Conventions.learn([x for x, _ in french_pairs()], is_target=True) == Conventions()


def test_a_line_that_is_written_otherwise_is_counted():
    lines = [*(source for source, _ in french_pairs()), "Nous voulons  du café ."]
    learner = Learner(language := Language(LanguageConfig("fr")), lines, is_target=True)
    learner.keep(learner.read(slice(None)))
    learner.finish()
    changed = [("Nous voulons du café .", "Nous voulons du café.")]
    assert changed_lines(language, lines) == (changed, len(lines))


def test_a_script_without_spaces_needs_no_code():
    lines = ["".join(words) * 3 for words in product(["ၵၢၼ်", "မိူင်း", "တႆး"], repeat=3)]
    (language := Language(LanguageConfig())).fit_tokenizer(lines)
    assert len(language.tokenize(lines[5])) > 1


def test_half_width_kana_are_read_as_the_usual_ones():
    assert Language(LanguageConfig("ja")).clean("ﾊﾟﾝを食べた｡") == "パンを食べた。"
