"""The collocation paper's examples A, C and E: right with their feature, wrong without it."""

from tests.toy import config_of, train

BASELINE = {
    "example_selection": False,
    "translation_selection": False,
    "collocate_correction": False,
    "ranking": False,
    "collocate_lexicon": False,
    "default_weights": False,
    "weights": {"target_given_source": 1, "lm": 1, "mwa3": 1},
    "rules": {"max_phrase": 1, "per_source": 20},
    "lm": {"order": 3, "character_order": 0},
}


def translate(corpus, source, settings, tmp_path):
    """A line of `corpus`: repeats | source | target | each source word's target position."""
    pairs, links = [], []
    for line in corpus.strip().splitlines():
        repeats, first, second, places = (field.strip() for field in line.split("|"))
        pairs += [(first, second)] * int(repeats)
        row = [f"{i}-{j}" for i, js in enumerate(places.split()) for j in js.split("+") if j != "-"]
        links += [" ".join(row) + "\n"] * int(repeats)
    (tmp_path / "links").write_text("".join(links))
    tokenizers = {"src_tokenizer": "pretokenized", "tgt_tokenizer": "pretokenized"}
    config = config_of("word", settings)
    return train(pairs, config, links=str(tmp_path / "links"), **tokenizers).translate([source])[0]


PICTURES = """
1 | Can I take a picture of the car ? | 我 能 为 这 辆 汽车 拍 张 照片 吗 ？ \
  | 1 0 6 7 8 2 3+4 5 9+10
1 | Can we take a photo of the painting ? | 我们 能 为 这 幅 油画 拍 张 照片 吗 ？ \
  | 1 0 6 7 8 2 3+4 5 9+10
4 | take picture | 拍 照片 | 0 1
4 | take photo | 拍 照片 | 0 1
4 | I agree | 我 同意 | 0 1
4 | we agree | 我们 同意 | 0 1
4 | drive car | 开 汽车 | 0 1
4 | hang painting | 挂 油画 | 0 1
"""


def test_a_example_selection_prefers_two_harmless_edits_to_one_risky_one(tmp_path):
    source = "Can I take a picture of the painting ?"
    selecting = BASELINE | {"example_selection": True}
    assert (
        translate(PICTURES, source, selecting, tmp_path) == "我 能 为 这 幅 油画 拍 张 照片 吗 ？"
    )
    assert translate(PICTURES, source, BASELINE, tmp_path) == "我 能 为 这 辆 油画 拍 张 照片 吗 ？"


GAMES = """
1 | 她们 正在 打 毛衣 。 | They are knitting a jumper . | 0 1 2 3+4 5
4 | 打 毛衣 | knitting jumper | 0 1
6 | 打 篮球 | playing basketball | 0 1
4 | 她们 正在 | They are | 0 1
2 | 她们 正在 玩 | They are playing | 0 1 2
2 | 我们 也 都 在 打 篮球 | We too all are playing basketball | 0 1 2 3 4 5
"""


def test_c_collocate_correction_changes_the_verb_with_its_object(tmp_path):
    source, correcting = "她们 正在 打 篮球 。", BASELINE | {"collocate_correction": True}
    assert translate(GAMES, source, correcting, tmp_path) == "They are playing basketball ."
    assert translate(GAMES, source, BASELINE, tmp_path) == "They are knitting basketball ."


FILMS = """
1 | Please check these forms . | 请 检查 一下 这些 表格 。 | 0+2 1 3 4 5
6 | develop engines | 研制 发动机 | 0 1
4 | develop film | 冲洗 胶卷 | 0 1
2 | buy films | 买 胶卷 | 0 1
3 | just these | 一下 这些 | 0 1
"""


def test_e_translation_selection_links_words_beyond_the_language_model(tmp_path):
    source = "Please develop these films ."
    selecting = BASELINE | {"translation_selection": True}
    assert translate(FILMS, source, selecting, tmp_path) == "请 冲洗 一下 这些 胶卷 。"
    assert translate(FILMS, source, BASELINE, tmp_path) == "请 研制 一下 这些 胶卷 。"
