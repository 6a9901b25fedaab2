import pytest

from ebmt_torch.catalogues.messages.accelerators import (
    Key,
    pair_without_keys,
    with_key,
    without_key,
)
from ebmt_torch.catalogues.messages.entries import Entry
from ebmt_torch.text.language import Language, LanguageConfig
from ebmt_torch.text.learner import learn_text
from ebmt_torch.text.round_trip import changed_lines
from ebmt_torch.text.sentence import Token
from ebmt_torch.text.writing.habits import Habits
from ebmt_torch.text.writing.typography import Typography

FRENCH = [
    "Il est le héros de l'hôtel.",
    "Merci de le faire.",
    "Voir les câbles et la carte.",
    "C'est bon.",
]


def mended(code, memory, text):
    language = Language(LanguageConfig(code))
    learn_text(language, memory, 100)
    return " ".join(word for word, _ in language.elision.mend(text.split(), ()))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("de le décalage", "du décalage"),
        ("de l' câbles", "des câbles"),
        ("à l' carte", "à la carte"),
        ("la l' approbation", "l' approbation"),
        ("du hôtel", "de l' hôtel"),
        ("de le héros", "du héros"),
        ("de le faire", "de le faire"),
        ("si il ne a que un", "s' il n' a qu' un"),
        ("ce est ce arbre", "c' est cet arbre"),
        ("oui , , non , .", "oui , non ."),
        ("plus d' <number>", "plus de <number>"),
    ],
)
def test_french_elides_and_contracts(text, expected):
    assert mended("fr", FRENCH, text) == expected


@pytest.mark.parametrize(
    ("code", "text", "expected"),
    [
        ("en", "a apple , an user , a hour , a or b", "an apple , a user , an hour , a or b"),
        ("it", "di il libro in la acqua", "del libro nell' acqua"),
        ("es", "de el libro", "del libro"),
        ("pt", "em a casa de o homem", "na casa do homem"),
        ("de", "a apfel", "a apfel"),
    ],
)
def test_other_languages_do_too(code, text, expected):
    assert mended(code, ["x"], text) == expected


@pytest.mark.parametrize(
    ("code", "memory", "text", "expected"),
    [
        (
            "fr",
            "L’eau\u202f: «\u202fa\u202f»",
            'L\'an: "b"; c',
            "L’an\u202f: «\u202fb\u202f»\u202f; c",
        ),
        ("fr", "Oui? Non; l'eau", "l’an ? 10:30 ``a:b``", "l'an? 10:30 ``a:b``"),
        ("de", "Er sagte „ja“.", "Er sagte “nein”, oder", "Er sagte „nein“, oder"),
        ("fr", "page\u00a02, page\u00a03, an 4", "page 9, an 5", "page\u00a09, an 5"),
    ],
)
def test_typography_follows_the_memory(code, memory, text, expected):
    assert (
        Typography.learn([memory], code).write(Language(LanguageConfig(code)).tokenize(text))
        == expected
    )


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ('das ist alles." Dann ging sie.', 'that is all." Then she left.'),
        ("das ist alles.“ Sie sagte: „Geh", 'that is all." She said: "go'),
        ('Sie ging. "Das ist', 'She left. "That is'),
        ("Das ist alles.", 'That is all."'),
        ('Sie sagte "geh" dann', 'She said "go" then'),
        ('das ist alles." Geh', 'she said: "go'),
    ],
)
def test_a_quotation_may_start_or_end_on_another_line(source, expected):
    language = Language(LanguageConfig("en"))
    learn_text(language, ['Then she said: "go".', "So she left, and then that is all."], 100)
    (ids,) = language.encode([language.tokenize(expected)]).tolist()
    source = Language(LanguageConfig("de")).tokenize(source)
    assert language.detokenize([Token(word) for word in ids], source) == expected


@pytest.mark.parametrize("line", ["See order 7 (the old one).", "See order 7(2)."])
def test_a_bracket_after_a_number_keeps_its_space(line):
    language = Language(LanguageConfig("en"))
    learn_text(language, [f"See the old order {number}(1), one." for number in range(5)], 100)
    assert changed_lines(language, [line]) == ([], 1)


def test_the_memory_says_which_decimals_are_numbers_and_which_stars_are_emphasis():
    pairs = [("see section 2.1", "voir l'article 2.1"), ("a 3.5 m *path*", "un *path* de 3,5 m")]
    habits = Habits.learn([*pairs, ("*not* *x*", "*pas* *x*")], "en", "fr")
    source = Language(LanguageConfig("en")).tokenize("section 7.2 has 8.5 m , 1.2.3 and 1,234.5")
    numbers = [habits.number(source, at) for at in (1, 3, 6, 8)]
    assert numbers == ["7.2", "8,5", "1.2.3", "1\u00a0234,5"]
    assert list(map(habits.is_emphasis, ["*not*", "*path*", "*new*"])) == [True, False, False]


@pytest.mark.parametrize(
    "text", ["R&D costs", "AT&T", "Set file_name", "a & b", "&lt;a", "Use _thread"]
)
def test_other_uses_of_a_marker_are_no_keys(text):
    assert without_key(text, {"filename", "thread"}, "") == (text, None)


def test_keys_leave_a_pair_and_come_back_in_any_script():
    assert pair_without_keys("_Save", "En_registrer") == ("Save", "Enregistrer", "_")
    assert pair_without_keys("&Save...", "保存(&S)...") == ("Save...", "保存...", "&")
    assert pair_without_keys("Use a_b", "Utiliser a_b")[2] == ""
    texts = [with_key(text, Key("&", "s")) for text in ("保存...", "%s à sauver", "Файл")]
    assert texts == ["保存(&S)...", "%s à &sauver", "&Файл"]


@pytest.mark.parametrize(
    ("flag", "source", "text", "fault"),
    [
        ("c-format", "%s has %d", "%2$d dans %1$s", None),
        ("c-format", "%s has %d", "%d dans %s", "has a"),
        ("c-format", "%s", "%s à 5 % !", "has a %"),
        ("python-format", "%(a)s %(b)d", "%(b)d", "lacks %(a)s"),
        ("python-brace-format", "{a} {{", "{a} {{", None),
        ("python-brace-format", "{a}", "{a} }", "has a }"),
        ("qt-format", "%1 %12", "%12 %1", None),
        ("sh-format", "$a", "$b", "has a $b"),
        ("no-c-format", "%s", "non", None),
        ("", "%m/%d/%Y", "%d.%m.%Y", None),
        ("", "a\n", "b", "line breaks"),
    ],
)
def test_the_last_check_knows_each_grammar(flag, source, text, fault):
    found = Entry(source, flags=[flag]).fault(0, text)
    assert fault in found if fault else found is None
