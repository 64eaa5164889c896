"""Text reads the same in every encoding that the docs name, however short or unlike prose."""

import random

import pytest

from arm_envs.text import decode_text

WORDS = ["épaule", "Prüfstand", "20°C", "N·m", "µs", "±", "kg·m²", "São", "–", "“x”", "€", "½"]
FILES = ["# {}\na=1\n", 'joint_names = ["{}", "b"]\n', "time,q0 [{}]\n" + "0.01,-1.25\n" * 99]
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_text_comes_back_as_it_was_saved(encoding):
    choose = random.Random(0)
    words = WORDS if encoding == "cp1252" else [*WORDS, "肩", "Плечо", "θ₁"]
    for file in FILES * 10:
        text = file.format("_".join(choose.sample(words, choose.randint(1, 3))))
        assert decode_text(text.encode(encoding)) == text


@pytest.mark.parametrize(("comment", "encoding"), [("Плечо", "cp1251"), ("肩、モーター", "cp932")])
def test_a_comment_in_another_code_page_does_no_harm(comment, encoding):
    assert decode_text(f"# {comment}\r\na = 1\r\n".encode(encoding)).split("\n")[1:] == [
        "a = 1",
        "",
    ]


def test_text_that_is_not_as_declared_is_refused():
    with pytest.raises(ValueError, match="not text in utf_8 or ascii"):
        decode_text("épaule".encode("cp1252"), ["ascii"])
