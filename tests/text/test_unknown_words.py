import pytest

from ebmt_torch.components.known_words.readings import with_known_words
from ebmt_torch.text.language import Language, LanguageConfig


@pytest.mark.parametrize(
    ("code", "text", "expected"),
    [
        ("en", "carried baking stopped Carries zeds", "carry bakes stop carries zeds"),
        ("en", "stop-carrying stop-x stopper", "stop carry stop-x stopper"),
        ("en", "doesn't Don", "does not don"),
        ("de", "Arbeitszeitplan Arbeitsxyz", "arbeit zeit plan arbeitsxyz"),
        ("fr", "fichiers Fichiers fiche", "fichier fichiers fiche"),
        ("zh", "无息贷款在上海", "无息 贷款 在 上海"),
    ],
)
def test_unknown_words_are_read_as_known_ones_but_names_are_not(code, text, expected):
    known = {"carry", "bakes", "stop", "zed", "无息", "无", "息", "贷款", "上", "海"}
    known |= {"arbeit", "zeit", "plan", "fichier", "does", "do", "not"}
    sentence = Language(LanguageConfig(code)).tokenize(text)
    assert with_known_words(sentence, known, (code, "de")).words == expected.split()
