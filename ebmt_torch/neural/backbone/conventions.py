"""How each family of networks is told which languages to translate between.

Some read a prefix before the source, and others start their decoder from a language's token. From
English to French:

    family                      prefix                            the decoder starts from
    M2M-100                                                       its start token, then __fr__
    Marian, with many targets   ">>fra<< "                        its start token
    T5                          "translate English to French: "   its start token

Families also spell language codes differently, so the codes are compared by meaning. `primary`
gives the language alone (zh for cmn_Hans), `standard` the usual spelling (pt-BR for pt_br), and
`serves` says whether one variety will do for another, as fr will for fr-CA.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

from ebmt_torch.errors import EbmtError
from ebmt_torch.text.language_codes import locale_of, primary, serves, standard

# Such as __fr__ in M2M-100, fra_Latn in NLLB, or fr_XX in mBART.
_LANGUAGE_TOKEN = re.compile(r"__([a-z]{2,3})__|([a-z]{2,3}_(?:[A-Z][a-z]{3}|[A-Z]{2}))")
_MARIAN_TOKEN = re.compile(r">>(\w+)<<")  # such as >>fra<<
_MADLAD_TOKEN = re.compile(r"<2(\w+)>")  # such as <2fr>
_WITH_SCRIPT = re.compile(r"[a-z]+_[A-Z][a-z]{3}")  # such as cmn_Hans
# The codes under which a network may know a language, if not under its own.
_OTHER_CODES = {
    "nb": ["no"],
    "no": ["nb"],
    "fil": ["tl", "tgl"],
    "tl": ["fil", "tgl"],
    "ps": ["pbt"],
}
_REGIONAL_CODES = {"pt-BR": "pob"}  # OPUS has a code of its own for Brazilian Portuguese
_T5_TYPES = ("t5", "mt5", "umt5", "longt5")
# Such as "translate English to French: ", at the start of a text.
T5_PREFIX = re.compile(r"\A\s*translate \w+ to \w+: *", re.IGNORECASE)


@dataclass(frozen=True)
class Convention:
    """How one network is told its languages."""

    prefix: str = ""  # before each source
    start: tuple[int, ...] = ()  # the decoder's first tokens, which it does not choose


def language_name(code: str) -> str:
    """The English name of a language, such as French for fr-CA."""
    locale = locale_of(primary(code))
    if locale is None:
        raise EbmtError(
            f"a network cannot be told the language {code!r}; give data.src and data.tgt"
        )
    return str(locale.english_name)


def _by_code(tokens: Iterable[str], pattern: re.Pattern[str]) -> dict[str, str]:
    """The tokens that match the pattern, by the language code in each: {"fr": "__fr__"}."""
    by_code = {}
    for token in tokens:
        match = pattern.fullmatch(token)
        if match is not None:
            code = match[match.lastindex or 0]  # the group that took part in the match
            by_code[code] = token
    return by_code


def _codes_of_language(codes: Collection[str], wanted: str) -> list[str]:
    """Those of a network's codes that stand for this language, in any script or region."""
    regional = _REGIONAL_CODES.get(standard(wanted))
    others = _OTHER_CODES.get(primary(wanted), [])
    for name in [regional, primary(wanted), *others]:
        matching = [code for code in codes if primary(code) == name]
        if matching:
            return matching
    return []


def _choose(tokens: Mapping[str, str], wanted: str) -> str:
    """The network's code for a language; in the right script and region, if there is a choice."""
    codes = _codes_of_language(tokens, wanted)
    if not codes:
        raise EbmtError(
            f"the network has no token for the language {wanted}; choose another network"
        )

    def fit(code: str) -> tuple[bool, bool, bool]:
        """Ranks a code by three tests, of which the first counts most."""
        is_right = serves(code.replace("_XX", ""), wanted)  # in mBART, XX is any region
        # Without its script, Marian's `cmn` may come out in either.
        names_script = _WITH_SCRIPT.fullmatch(code) is not None and primary(wanted) == "zh"
        is_exact = standard(code) == standard(wanted)
        return (is_right and names_script, is_exact, is_right)

    return max(codes, key=fit)


def _first_token(settings: Any) -> int:
    """The token that a decoder starts from, by a network's generation config."""
    for token in (settings.decoder_start_token_id, settings.bos_token_id):
        if token is not None:
            return cast(int, token)
    return 0


def settle_languages(model: Any, tokenizer: Any, source: str, target: str) -> Convention:
    """Find how this network is told its languages, and set the tokeniser's own, if it has any."""
    config = model.config
    vocabulary = tokenizer.get_vocab()
    if not config.is_encoder_decoder:
        return Convention()  # its prompt names them
    first = _first_token(model.generation_config)

    # M2M-100, NLLB and mBART: the decoder is given the token of the target language.
    all_tokens = [*vocabulary, *getattr(tokenizer, "lang_token_to_id", ())]
    tokens = _by_code(all_tokens, _LANGUAGE_TOKEN)
    if hasattr(tokenizer, "src_lang") and tokens:
        tokenizer.src_lang = _choose(tokens, source)
        tokenizer.tgt_lang = _choose(tokens, target)
        language = tokenizer.convert_tokens_to_ids(tokens[tokenizer.tgt_lang])
        # The first mBART ends a target with its language, and starts its decoder from that.
        if tokenizer(text_target="a")["input_ids"][-1] == language:
            return Convention(start=(language,))
        return Convention(start=(first, language))

    # Marian with several target languages, and MADLAD: such a token stands before the source.
    for pattern in (_MARIAN_TOKEN, _MADLAD_TOKEN):
        tokens = _by_code(vocabulary, pattern)
        if len(tokens) > 1:
            token = tokens[_choose(tokens, target)]
            return Convention(prefix=f"{token} ", start=(first,))

    if config.model_type in _T5_TYPES:
        task = f"translate {language_name(source)} to {language_name(target)}: "
        return Convention(prefix=task, start=(first,))

    # Any other network knows only one pair of languages.
    forced = getattr(model.generation_config, "forced_bos_token_id", None)
    return Convention(start=(first,) if forced is None else (first, forced))


def default_networks(source: str, target: str) -> list[str]:
    """The networks to try, best first: those of just this pair, one of 100 languages, then T5."""
    source = primary(source)
    target = primary(target)
    names = [
        f"Helsinki-NLP/opus-mt-{source}-{target}",
        f"Helsinki-NLP/opus-mt-tc-big-{source}-{target}",
        "facebook/m2m100_418M",
    ]
    if source == "en" and target in ("de", "fr", "ro"):
        names.append("google-t5/t5-small")
    return names
