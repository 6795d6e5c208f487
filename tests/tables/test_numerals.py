import pytest

from gpy_mufi.tables import parse_number


@pytest.mark.parametrize(
    ("text", "value"),
    [(" 12\n", 12), ("-.5", -0.5), ("5.", 5), ("1.0D-03", 1e-3), ("1.0-103", 1e-103), (".2+101", 2e100), ("−２", -2)],
)
def test_numbers(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["", ".", "nan", "inf", "1_000", "1,5", "1 2", "1-100", "1.0-3", "1e", "10²", "1e999"])
def test_not_numbers(text):
    with pytest.raises(ValueError, match=r"not a number|too large"):
        parse_number(text)
