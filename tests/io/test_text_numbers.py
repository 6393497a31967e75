"""Trains of numbers, as people save them."""

import pytest

import teusqa_jax as tq
from teusqa_jax.io.text_numbers import read_numbers

TRAIN = [5.5, 20.25, 40.0]


@pytest.mark.parametrize(
    "text",
    [
        "5.5\n20.25\n40\n",
        "Angles of scan 2\n5.5\n20.25\n40\n",
        "5.500e+00 2.025e+01  4.0e+01",
        "5.5, 20.25, 40,\r\n",
        "5,5;20,25;40",
        "# in degrees\nFlip angle\n\n 5.5\n20.25 # the second\n40\n\n",
        '"flip"\n"5,5"\n"20,25"\n"40"\n',
        ";flip;\n;5,5;\n;20,25;\n;40;\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_one_row_or_one_column(tmp_path, text, encoding):
    (tmp_path / "a.CSV").write_bytes(text.encode(encoding))
    assert read_numbers(str(tmp_path / "a.CSV")) == TRAIN


@pytest.mark.parametrize(
    "text, message",
    [
        ("5,5\n20,25\n", "Line 1 .* 2 values"),
        ("tr,flip\n10,5.5\n11,20\n", r"a\.txt:flip"),
        ("5.5\nn/a\n40", "Line 2 .* no number"),
        ("5.5\nnan\n", "Line 2 .* no number"),
        ("flip\nNaN\n20\n", "Line 2 .* no number"),
        ("flip\nabout 5\n20\n", "Line 2"),
        ("5.5\n#DIV/0!\n40\n", "Line 2 .* no number"),
        ('flip\n""\n40\n', "Line 2 .* empty cell"),
        ("note,flip\nfirst,5.5\nlast,20\n", r"a\.txt:flip"),
        ("", "no numbers"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(tq.InputError, match=message):
        read_numbers(str(tmp_path / "a.txt"))


def test_options_take_the_columns_of_a_table_and_refuse_other_units(teusqa, tmp_path):
    (tmp_path / "t.csv").write_text("tr,flip,radians\n10,5.5,0.1\n11,20.25,0.35\n12,40,1.1\n")
    scan = "pattern --sequence mrf --matrix 8x8 --acceleration 2"
    protocol = teusqa.json(scan, "--set flip_deg=t.csv:flip --tr-ms t.csv:tr")["settings"]["protocol"]
    assert (protocol["flip_deg"], protocol["tr_ms"]) == (TRAIN, [10, 11, 12])
    assert "looks like radians" in teusqa.refusal(scan, "--flip-deg t.csv:radians")
    assert "looks like seconds" in teusqa.refusal("pattern --sequence qalas --set t2_prep_ms=0.1")
