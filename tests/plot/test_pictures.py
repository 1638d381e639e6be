"""Pictures of alignments."""

from xml.etree import ElementTree

from corpora import SAMPLE

from itg_torch.align.alignment import from_links


def test_words_are_drawn_as_written(tmp_path, caplog):
    source, target = ["$x$", "<b>", "中华", "a\x1bb"], ["日本語", "привет", r"\frac&"]
    result = from_links(source, target, [(0, 1), (1, 0), (2, 2), (3, 2)])
    result.plot(tmp_path / "a.svg", gold="0-1 1?1")
    texts = {node.text for node in ElementTree.parse(tmp_path / "a.svg").iter()}
    assert {*source[:3], r"a\x1bb", *target, "inverted", "gold", "possible"} <= texts
    assert not caplog.text  # every character has a font
    assert result._repr_svg_() == result._repr_svg_() is not None


def test_plot_command(itg, tmp_path):
    assert itg(f"plot -i {SAMPLE} --line 2 -o {tmp_path}/a.png").status == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert ".svg, .png or .pdf" in itg(f"plot -i {SAMPLE} -o {tmp_path}/a.gif").err
    assert "has 60 lines" in itg(f"plot -i {SAMPLE} --line 61 -o {tmp_path}/a.svg").err
    assert "takes 1 to 200" in itg(f"plot -i - -o {tmp_path}/a.svg", "a |||\n").err


def test_a_phrase_is_shaded():
    result = from_links(["a", "b", "c"], ["x", "y"], [(0, 1), (1, 0), (2, 0)])
    (axes,) = result.plot(kind="matrix").axes
    (patch,) = axes.patches
    assert patch.get_path().get_extents().bounds == (0, 1, 1, 2)
