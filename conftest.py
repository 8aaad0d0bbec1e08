"""Tests build their tables in a folder of their own, and neither read nor fill the user's cache."""

from collections.abc import Iterator

import pytest


@pytest.fixture(autouse=True, scope="session")
def _table_cache(tmp_path_factory: pytest.TempPathFactory) -> Iterator[None]:
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAQ_QUTIP_CACHE_DIR", str(tmp_path_factory.mktemp("tables")))
        yield
