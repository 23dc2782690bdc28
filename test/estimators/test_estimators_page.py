import re
from pathlib import Path

import pytest

from simsync_ros import estimators

PAGE = (Path(__file__).resolve().parents[2] / "docs/estimators.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_an_example_prints_what_its_comments_say(example, capsys):
    exec(example, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", example)


def test_every_public_name_is_described_and_every_call_shown():
    assert all(f"`{name}" in PAGE for name in estimators.__all__)
    for name in ("MeshRegistration", "TwoView", "ShapeAlignment", "reject_outliers"):
        assert any(f"{name}(" in example for example in EXAMPLES)
