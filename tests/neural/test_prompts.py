"""Prompts for a language model, from Python."""

import copy

import pytest
from datasets import Dataset

from ebmt_torch import EbmtError, neural
from ebmt_torch.models.pretrained.hub import Pinned
from tests.toy import UNSEEN, config_of, toy_pairs, train, write_tsv

SOURCE, TARGET = UNSEEN[0]
QUESTION = "Translate from English to Chinese. Write only the translation.\n\n"
NOTHING = {"examples": 0, "hints": False, "draft": False}
RARE = ("We like quokkas.", "我们喜欢袋鼠。")


@pytest.fixture(scope="module")
def model():
    return train([*toy_pairs(), RARE])


def text_of(messages):
    return "\n".join(message["content"] for message in messages)


def test_a_prompt_has_examples_as_turns_and_then_the_draft_and_the_question(model):
    (messages,) = neural.prompts(model, [SOURCE], examples=2, method="edit", system="Be brief.")
    assert [x["role"] for x in messages] == ["system", *["user", "assistant"] * 2, "user"]
    assert messages[3:5] == [
        {"role": "user", "content": f"{QUESTION}We need coffee today."},
        {"role": "assistant", "content": "我们今天需要咖啡。"},
    ]
    assert (
        messages[5]["content"]
        == f"A rough draft, which may be wrong:\n{TARGET}\n\n{QUESTION}{SOURCE}"
    )


def test_with_every_part_off_only_the_question_is_left(model):
    found = neural.prompts(model, [SOURCE, ""], **NOTHING)
    assert found == [[{"role": "user", "content": QUESTION + text}] for text in (SOURCE, "")]
    assert len(neural.prompts(model, ["", "Zed"])) == 2
    assert neural.prompts(model, []) == []


def test_hints_are_for_what_the_examples_lack(model):
    options = {"template": "{hints}\n\n{text}", "method": "edit"}
    (bare,) = neural.prompts(model, ["They want tea, 3 Xanadu"], examples=0, **options)
    assert {"They = 他们", "want = 想要", "tea = 茶"} <= set(text_of(bare).splitlines())
    assert "Xanadu =" not in text_of(bare)
    (messages,) = neural.prompts(model, ["They want tea and water today."], examples=1, **options)
    (hint,) = [x for x in messages[-1]["content"].splitlines() if x in ("tea = 茶", "water = 水")]
    assert hint.split()[0] not in messages[0]["content"]
    assert "\nwant =" not in text_of(messages)


def test_a_collocation_gets_a_hint_of_its_own():
    pairs = [
        (f"{x} strong tea", f"{y}浓茶") for x, y in [("I like", "我喜欢"), ("We need", "我们需要")]
    ]
    model = train(toy_pairs() + pairs * 9 + [("strong tea", "浓茶")] * 9, config_of("word"))
    (messages,) = neural.prompts(model, ["They found strong tea"], examples=0)
    assert "strong tea = 浓茶" in text_of(messages).splitlines()


def test_terms_of_the_glossary(model, tmp_path):
    model = copy.deepcopy(model)
    model.use_glossary(write_tsv(tmp_path / "terms.tsv", [("coffee", "黑咖啡")]))
    assert "like this:\ncoffee = 黑咖啡" in text_of(neural.prompts(model, [SOURCE])[0])
    assert "=" not in text_of(neural.prompts(model, [SOURCE], terms=False, **NOTHING)[0])


def test_a_template_of_ones_own_and_text_that_looks_like_one(model):
    template = 'Into {target}, as {"a": 1}:\n\nSeen:\n{examples}\n\nVoice: {voice}\n\n> {text}'
    line = "We need {draft} coffee today."
    (messages,) = neural.prompts(model, [line], template=template, examples=1, method="edit")
    example = "English: We need coffee today.\nChinese: 我们今天需要咖啡。"
    assert text_of(messages) == f'Into Chinese, as {{"a": 1}}:\n\nSeen:\n{example}\n\n> {line}'


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"template": "{source}"}, "must have {text}"),
        ({"template": "{hint} {text}"}, "has {hint}, but the fields are"),
        ({"method": "tfidf"}, "choose from edit"),
        ({"shots": 3}, "shots"),
        ({"max_tokens": 0}, "max_tokens must be at least 1"),
    ],
)
def test_bad_options_are_named(model, options, message):
    with pytest.raises(EbmtError, match=message):
        neural.prompts(model, [SOURCE], **options)


def test_the_budget_is_kept_by_leaving_whole_things_out(model, networks, caplog):
    tokenizer, sizes = Pinned.of(networks("chat")).open()[1], []
    for budget in (1000, 400, 250, 150, 90):
        (messages,) = neural.prompts(model, [SOURCE], tokenizer=tokenizer, max_tokens=budget)
        ids = tokenizer.apply_chat_template(messages, add_generation_prompt=True)["input_ids"]
        sizes.append(len(ids))
        assert len(ids) <= budget
        assert messages[-1]["content"].endswith(QUESTION + SOURCE)
    assert sizes == sorted(set(sizes), reverse=True)
    assert not caplog.records
    assert text_of(neural.prompts(model, [SOURCE], max_tokens=3)[0]) == QUESTION + SOURCE
    assert "over max_tokens on their own" in caplog.text


@pytest.mark.parametrize("method", ["edit", "coverage"])
def test_no_pair_of_a_training_set_sees_itself(model, method):
    pairs = [
        RARE,
        ("i like  TEA.", "另一个"),
        ("A paraphrase: I need water.", "我需要水。"),
        UNSEEN[0],
    ]
    sources, targets = zip(*pairs, strict=True)
    chats = neural.prompts(model, sources, targets, method=method)
    assert [chat[-1] for chat in chats] == [{"role": "assistant", "content": x} for x in targets]
    assert "袋鼠" in text_of(neural.prompts(model, [RARE[0]], examples=0, draft=False)[0])
    assert "袋鼠" not in text_of(chats[0][:-1])  # in no example, hint or draft
    assert "A rough draft" in text_of(chats[0])
    assert "I like tea." not in text_of(chats[1])
    assert "我需要水。" not in text_of(chats[2][:-2])


def test_trl_trains_on_a_training_set_as_it_is(model, networks, tmp_path):
    trl = pytest.importorskip("trl")
    sources, targets = zip(*UNSEEN, strict=True)
    chats = neural.prompts(model, sources, targets, examples=1)
    rows = Dataset.from_list([{"id": 0, "source": "", "messages": chat} for chat in chats])
    network, tokenizer = Pinned.of(networks("chat")).open()
    options = {"use_cpu": True, "bf16": False, "max_steps": 1, "report_to": "none"}
    trainer = trl.SFTTrainer(
        network, trl.SFTConfig(tmp_path, **options), None, rows, None, tokenizer
    )
    assert tokenizer.decode(trainer.train_dataset[0]["input_ids"]).endswith(f"{TARGET}<t>\n")
    assert trainer.train().training_loss > 0


def test_our_own_chat_model_gets_the_same_prompt(networks):
    changes = {"network": networks("chat"), "minus": ["joint"], "datastore": False}
    model = train(toy_pairs(), config_of("neural", changes))
    tokenizer, line = Pinned.of(networks("chat")).open()[1], "They need tea and water."
    (messages,) = neural.prompts(model, [line], examples=3, tokenizer=tokenizer, max_tokens=1536)
    expected = tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True)
    assert model.explain([line])[0]["notes"]["network"][0]["prompt"] == expected
    unopened = copy.deepcopy(model)
    neural.prompts(unopened, [line])
    assert unopened.components.network._opened is None
