import sys

import pytest

from ebmt_torch.components.registry import REGISTERED
from tests.cli.conftest import ebmt  # noqa: F401


@pytest.fixture(autouse=True)
def fresh_registry(monkeypatch):
    """Each test starts as a new process would: with no component but ours."""
    ours = dict(REGISTERED)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def forget():
        REGISTERED.clear()
        REGISTERED.update(ours)
        for name in [x for x in sys.modules if x.startswith(("ebmt_plugin_", "house_"))]:
            del sys.modules[name]

    yield forget
    forget()
