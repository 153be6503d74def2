import pytest

import fitting


@pytest.fixture
def read(tmp_path):
    def read(text, observable="pyrene", **options):
        (path := tmp_path / "table.txt").write_text(text, encoding="utf-8")
        return fitting.read_curve(path, observable, **options)

    return read
