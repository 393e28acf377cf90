import pytest

from tests.support.pages import ROOT
from tests.support.signatures import broken, signatures


def test_every_released_name_keeps_its_arguments_and_defaults():
    """Never change a line of that file: users' programs rely on it."""
    released = (ROOT / "tests" / "released_signatures.txt").read_text(encoding="utf-8").splitlines()
    assert broken(released, signatures()) == []


@pytest.mark.parametrize(
    ("current", "is_allowed"),
    [
        ("f(a, b=1, *, new=0, c=2)", True),
        ("g(a, b=1, *, c=2)", False),
        ("f", False),
        ("f(x, b=1, *, c=2)", False),
        ("f(a, b=0, *, c=2)", False),
        ("f(a, b=1, *, c=3)", False),
        ("f(a, b=1)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, b=1, new=0, *, c=2)", False),
        ("f(a, b=1, *, c=2, required)", False),
    ],
)
def test_only_new_names_and_optional_keywords_are_allowed(current, is_allowed):
    assert (broken(["f(a, b=1, *, c=2)"], [current, "another(x)"]) == []) == is_allowed
