import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebmt_torch.evaluation.metrics import bleu_metric
from ebmt_torch.text.guessing import guess_language
from ebmt_torch.text.language import Language, LanguageConfig
from ebmt_torch.text.language_codes import serves
from ebmt_torch.text.learner import learn_text
from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.sentence import Token
from ebmt_torch.text.writing.orthography import Draft, Orthography

TEXTS = {
    "en": [
        "I don't think Tom lives in New York.",
        'She said, "Mr. Li (a U.S. doctor) is here!" It\'s true.',
    ],
    "zh": ["我不觉得Tom住在纽约。", "她说：“你好！”"],
    "ja": ["私はリンゴが食べられますか？", "トムは「はい」と言った。"],
    "fr": ["Où est Marie ?", "Il l'a vu à Paris !", "Tu viens ?", "Elle dort, non ?"],
    "ru": ["Мы живём в Москве.", "Где ты, Анна?"],
}


def language(code, **options):
    result = Language(LanguageConfig(code, **options))
    learn_text(result, TEXTS[code] * 3, 100)
    return result


@pytest.mark.parametrize(("code", "subwords"), [*((code, 0) for code in TEXTS), ("ru", 5)])
def test_text_comes_back_with_its_case_and_spaces(code, subwords):
    trained = language(
        code, **{"tokenizer": "sentencepiece", "subwords": subwords} if subwords else {}
    )
    copy = Language(trained.config)
    copy.load_state_dict(trained.state_dict())
    for text in TEXTS[code]:
        ids = copy.encode([copy.tokenize(text)]).tolist()[0]
        assert copy.detokenize(list(map(Token, ids)), copy.tokenize("X")) == text


@pytest.mark.parametrize(
    "literal",
    [
        *(
            "3.14",
            "1,000",
            "10:30",
            "%s",
            "%(name)s",
            "%1$d",
            "{0}",
            "${HOME}",
            "<b>",
            "<s>",
            "<unk>",
        ),
        *("%1", "%n", "%c", "%.*s", "%m", "%-5lu", "%<PRIu64>", "%%", "%{name}", "%<n>d", "%Y"),
        *("{done:.0%}", "{a[0]!r:>{w}}", "{0,number,#.##}", "{ $file }", "{ -brand }", "$file"),
        *("<0/>", "{{ user.name }}", "&lt;name&gt;", "<kbd>Ctrl C</kbd>", "*repr()*"),
        *('<a href="x y">', ":func:`os.getcwd`", ":c:type:`Py Object`", "``a + b``", "*path*"),
        *("https://example.org/a?b=1", "me@example.org", "snake_case", "os.path.join()"),
    ],
)
@pytest.mark.parametrize(("code", "frame"), [("en", "Use {}, please."), ("zh", "请用{}吧。")])
def test_a_literal_is_one_token(literal, code, frame):
    sentence = Language(LanguageConfig(code)).tokenize(frame.format(literal))
    pairs = zip(sentence.words, sentence.surfaces, strict=True)
    assert [surface for word, surface in pairs if word in KINDS] == [literal]


@pytest.mark.parametrize("text", ["It is 50% off.", "At 3rd and Main, U.S.A.", "if a < b or c > d"])
def test_ordinary_text_holds_no_markup(text):
    assert set(Language(LanguageConfig("en")).tokenize(text).words) & set(KINDS) <= {"<number>"}


def test_normalisation_narrows_letters_but_keeps_chinese_punctuation():
    assert (
        Language(LanguageConfig("zh")).clean("我們\u3000用ＡＢ１２，\xa0好𠮷")
        == "我们 用AB12， 好𠮷"
    )
    assert Language(LanguageConfig("zh", script="keep")).clean("我們") == "我們"


def test_an_unseen_name_is_not_cut_into_subwords():
    french = language("fr", tokenizer="sentencepiece", subwords=1000)
    assert french.tokenize("Où est Parisette ?").surfaces[2] == "Parisette"


@given(st.sampled_from(["en", "zh", "ja"]), st.text(), st.integers(1, 9))
def test_tokenising_and_splitting_lose_no_character(code, text, limit):
    side = Language(LanguageConfig(code))
    pieces = side.tokenize(text).split(limit)
    assert all(0 < len(piece) <= limit for piece in pieces)
    joined = "".join(surface for piece in pieces for surface in piece.surfaces)
    assert joined.replace(" ", "") == side.clean(text).replace(" ", "")


def test_a_paragraph_splits_after_each_sentence_and_its_quote():
    pieces = Language(LanguageConfig("en")).tokenize('He said "go." Mr. Li left! Why?').split(7)
    assert [piece.surfaces[-1] for piece in pieces] == ['"', "!", "?"]


@pytest.mark.parametrize(
    "literal",
    [
        "--force",
        "--out=a.txt",
        "-f",
        "-rf",
        "/usr/share/x",
        "~/.config/a",
        r"C:\Temp\a",
        "src/a.py",
        "|django-users|",
        "|version|_",
    ],
)
def test_an_option_a_path_or_a_substitution_is_one_token(literal):
    assert Language(LanguageConfig("en")).tokenize(f"Use {literal}.").surfaces == [
        "Use",
        literal,
        ".",
    ]


@pytest.mark.parametrize("text", ["one|two|many", "|name|size|", "| name |"])
def test_words_between_bars_are_still_translated(text):
    assert "<code>" not in Language(LanguageConfig("en")).tokenize(text).words


@pytest.mark.parametrize(
    ("code", "lines"),
    [
        *TEXTS.items(),
        ("en", ["Save file", "Open folder", "Invalid password", "Delete selected items"]),
        ("de", ["Datei speichern", "Ordner öffnen", "Ungültiges Passwort"]),
        ("zh-Hant", ["開啟檔案", "台灣的皇后", "儲存"]),
        ("zh", ["開啟檔案", "打开文件", "删除"]),
        (
            "sr-Latn",
            [
                "Datoteka ne može da se otvori.",
                "Lozinka je promenjena, a posle će biti uspešno sačuvana ovde.",
            ],
        ),
        ("th", ["ไม่สามารถเปิดแฟ้มได้"]),
        ("und", ["123", "%s", "x"]),
    ],
)
def test_languages_are_guessed(code, lines):
    assert guess_language(lines) == code


@pytest.mark.parametrize(
    ("given", "tag", "tokenizer", "bleu"),
    [
        ("pt_BR.UTF-8", "pt-BR", "moses", "13a"),
        ("sr@latin", "sr-Latn", "words", "13a"),
        ("fre", "fr", "moses", "13a"),
        ("Swedish", "sv", "moses", "13a"),
        ("th", "th", "sentencepiece", "char"),
        ("yue", "yue", "jieba", "zh"),
    ],
)
def test_the_code_chooses_the_tokenisers(given, tag, tokenizer, bleu):
    config = LanguageConfig(given)
    assert (config.tag, config.tokenizer) == (tag, tokenizer)
    assert bleu_metric(config).tokenizer_signature == bleu


@pytest.mark.parametrize(
    ("written", "wanted", "expected"),
    [
        *(
            ("fr", "fr_CA", True),
            ("zh-Hant", "zh_TW", True),
            ("und", "de", True),
            ("pt", "pt-BR", True),
        ),
        *(
            ("zh", "zh-TW", False),
            ("pt-PT", "pt_BR", False),
            ("sr", "sr@latin", False),
            ("ru", "uk", False),
        ),
    ],
)
def test_a_variety_matters_only_where_readers_would_object(written, wanted, expected):
    assert serves(written, wanted) == expected


@pytest.mark.parametrize("name", [["erlend", "e.", "aasland"], ["erlend", "e", ".", "aasland"]])
def test_a_name_in_chinese_keeps_the_case_and_spaces_of_the_source(name):
    source = Language(LanguageConfig("en")).tokenize("Written by Erlend E. Aasland today")
    none = [-1] * (len(name) + 2)
    draft = Draft(["由", *name, "编写"], none, none, source)
    assert Orthography(wide=True).spell(draft, "zh").text == "由Erlend E. Aasland编写"
