import pytest

from tests.networks import marian, toy_tokenizers


@pytest.fixture(scope="session")
def tokenizers(tmp_path_factory):
    return toy_tokenizers(tmp_path_factory.mktemp("tokenizers"))


@pytest.fixture(params=["sentencepiece", "marian", "fast"])
def any_tokenizer(request, tokenizers):
    return tokenizers[request.param]


@pytest.fixture
def tokenizer(tokenizers):
    return tokenizers["marian"]


@pytest.fixture
def network(tokenizer):
    return marian(tokenizer)
