import matplotlib
import pytest

from lagtorch import catalog
from lagtorch.errors import LagtorchError
from lagtorch.figures.formats import check_formats
from lagtorch.figures.looks import assign_looks
from lagtorch.figures.page import Picture
from lagtorch.figures.style import encode, new_figure, plain, theme


def test_no_two_filters_that_are_drawn_together_share_a_colour():
    names = [*catalog.names("filters"), *(f"mine{number}" for number in range(20))]
    assert len({look.color for look in assign_looks(names).values()}) == len(names)


@pytest.mark.parametrize("experiment", catalog.names("experiment"))
def test_the_filters_of_an_experiment_keep_their_usual_looks_beside_a_plug_in(experiment):
    names = catalog.experiment(experiment).filters
    looks = assign_looks(["a_plug_in", *names])
    assert all(looks[name] == assign_looks([name])[name] for name in names)
    assert len({look.marker for look in looks.values()}) >= len(names)


@pytest.mark.parametrize("name", [r"$\nonsense{$", r"a\$b$c$", "_hidden", "two\nlines\0", "滤波器", "$" * 99, "\udcff"])
def test_any_name_is_drawn_as_text_and_stays_in_the_legend(name, recwarn):
    with theme():
        figure = new_figure(1, 2)
        figure.legend(handles=[matplotlib.lines.Line2D([], [], label=plain(name))])
        figure.text(0, 0, plain(name))
        assert all(encode(figure, kind) for kind in ("png", "pdf", "svg"))
    (text,) = figure.legends[0].get_texts()
    assert not matplotlib.cbook.is_math_text(text.get_text())
    assert "\n" not in text.get_text()
    assert not recwarn


def test_the_theme_overrides_and_then_restores_the_users_settings():
    with matplotlib.rc_context({"text.usetex": True, "savefig.dpi": 30}):
        with theme():
            figure = new_figure(1, 2)
            figure.text(0, 0, "a_b")
            assert Picture("", "", encode(figure)).size == (300, 150)
        assert matplotlib.rcParams["text.usetex"]


def test_png_is_always_written_and_unknown_formats_are_refused():
    assert check_formats(["svg", "pdf", "svg"]) == ("png", "pdf", "svg")
    assert check_formats("pdf") == ("png", "pdf")
    with pytest.raises(LagtorchError, match="png, pdf, svg, not 'jpg'"):
        check_formats(["jpg"])
