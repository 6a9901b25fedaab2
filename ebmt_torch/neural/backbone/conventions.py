"""How each family of networks is told which languages to translate between."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.text.language_codes import locale_of, primary, serves, standard

_LANGUAGE_TOKEN = re.compile(r"__([a-z]{2,3})__|([a-z]{2,3}_(?:[A-Z][a-z]{3}|[A-Z]{2}))")
_MARIAN_TOKEN = re.compile(r">>(\w+)<<")
_MADLAD_TOKEN = re.compile(r"<2(\w+)>")
_WITH_SCRIPT = re.compile(r"[a-z]+_[A-Z][a-z]{3}")  # such as cmn_Hans
_OTHER_CODES = {
    "nb": ["no"],
    "no": ["nb"],
    "fil": ["tl", "tgl"],
    "tl": ["fil", "tgl"],
    "ps": ["pbt"],
}
_REGIONAL_CODES = {"pt-BR": "pob"}  # OPUS has a code of its own for Brazilian Portuguese
_T5_TYPES = ("t5", "mt5", "umt5", "longt5")
T5_PREFIX = re.compile(r"\A\s*translate \w+ to \w+: *", re.IGNORECASE)


@dataclass(frozen=True)
class Convention:
    """How one network is told its languages."""

    prefix: str = ""  # before each source
    start: tuple[int, ...] = ()  # the decoder's first tokens, which it does not choose


def language_name(code: str) -> str:
    if (locale := locale_of(primary(code))) is None:
        raise EbmtError(
            f"a network cannot be told the language {code!r}; give data.src and data.tgt"
        )
    return str(locale.english_name)


def _by_code(tokens: Iterable[str], pattern: re.Pattern[str]) -> dict[str, str]:
    found = filter(None, map(pattern.fullmatch, tokens))
    return {match[match.lastindex or 0]: match[0] for match in found}


def _choose(tokens: Mapping[str, str], wanted: str) -> str:
    """The network's code for a language; in the right script and region, if there is a choice."""
    names = [_REGIONAL_CODES.get(standard(wanted)), primary(wanted)]
    names += _OTHER_CODES.get(primary(wanted), [])
    own = next(filter(None, ([x for x in tokens if primary(x) == y] for y in names)), [])
    if not own:
        raise EbmtError(
            f"the network has no token for the language {wanted}; choose another network"
        )

    def fit(code: str) -> tuple[bool, bool, bool]:
        """Without its script, Marian's `cmn` may come out in either."""
        is_right = serves(code.replace("_XX", ""), wanted)
        names_script = _WITH_SCRIPT.fullmatch(code) is not None and primary(wanted) == "zh"
        return is_right and names_script, standard(code) == standard(wanted), is_right

    return max(own, key=fit)


def settle_languages(model: Any, tokenizer: Any, source: str, target: str) -> Convention:
    """Also sets the tokeniser's own languages, if it has any."""
    config = model.config
    vocabulary = tokenizer.get_vocab()
    if not config.is_encoder_decoder:
        return Convention()
    settings = model.generation_config
    first = next(
        (x for x in (settings.decoder_start_token_id, settings.bos_token_id) if x is not None), 0
    )
    tokens = _by_code([*vocabulary, *getattr(tokenizer, "lang_token_to_id", ())], _LANGUAGE_TOKEN)
    if hasattr(tokenizer, "src_lang") and tokens:
        tokenizer.src_lang = _choose(tokens, source)
        tokenizer.tgt_lang = _choose(tokens, target)
        language = tokenizer.convert_tokens_to_ids(tokens[tokenizer.tgt_lang])
        is_last = tokenizer(text_target="a")["input_ids"][-1] == language  # the first mBART
        return Convention("", (language,) if is_last else (first, language))
    for pattern in (_MARIAN_TOKEN, _MADLAD_TOKEN):
        if len(tokens := _by_code(vocabulary, pattern)) > 1:
            return Convention(f"{tokens[_choose(tokens, target)]} ", (first,))
    if config.model_type in _T5_TYPES:
        return Convention(
            f"translate {language_name(source)} to {language_name(target)}: ", (first,)
        )
    forced = getattr(settings, "forced_bos_token_id", None)
    return Convention("", (first,) if forced is None else (first, forced))


def default_networks(source: str, target: str) -> list[str]:
    """The best first: the models of just this pair, then one of a hundred languages, then T5."""
    source = primary(source)
    target = primary(target)
    names = [f"Helsinki-NLP/opus-mt-{size}{source}-{target}" for size in ("", "tc-big-")]
    names.append("facebook/m2m100_418M")
    return names + ["google-t5/t5-small"] * (source == "en" and target in ("de", "fr", "ro"))
