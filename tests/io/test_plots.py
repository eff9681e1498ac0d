"""What pictures hold, read back from their figures and their pixels."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from matplotlib.text import Text
from scipy.spatial import KDTree

import mixedfem as mf
import primal
from mixedfem.io.plots import figures
from tests.models import BY_GMSH, linear, patch_problem


def drawn(figure, name):
    (artist,) = figure.findobj(lambda artist: artist.get_gid() == name)
    return artist


def pixels(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3] / 255


def colour_at(figure, point):
    image = pixels(figure)
    x, y = figure.axes[0].transData.transform(point)
    return image[int(len(image) - y), int(x)]


def bar_of(figure):
    return figure.axes[1].get_ylim()


@pytest.fixture(scope="module")
def slope():
    """T = 5 + 2x − y + 3z in a unit cube."""
    return primal.solve(patch_problem(mf.box((3, 3, 3), shape="hybrid"))[0])


@pytest.fixture(scope="module")
def ball():
    mesh = mf.read_mesh(BY_GMSH / "half_disc.msh", revolve="y")
    materials = {"core": mf.Material(1, source=6), "shell": mf.Material(2)}
    return primal.solve(mf.Problem(mesh, materials, {"skin": mf.Temperature(0)}))


def test_a_slice_has_the_fields_range_colours_and_highest_point(slope):
    figure = slope.plot(plane=("z", 0.4))
    assert bar_of(figure) == pytest.approx((5.2, 8.2))
    assert drawn(figure, "highest").get_xydata()[0] == pytest.approx([1, 0])
    for x, y in (0.2, 0.7), (0.9, 0.3):
        expected = figure.axes[0].images[0].to_rgba(linear(x, y, 0.4))[:3]
        assert colour_at(figure, (x, y)) == pytest.approx(expected, abs=0.02)


def test_the_surface_has_no_colour_that_the_bar_lacks(slope):
    figure = slope.plot()
    assert bar_of(figure) == pytest.approx((4, 10))
    for artist in [*figure.axes[0].collections, *figure.axes[0].lines]:
        artist.set_visible(False)
    colours = pixels(figure).reshape(-1, 3)
    colours = colours[np.ptp(colours, axis=1) > 0.2]
    distances = KDTree(figure.axes[0].images[0].cmap(np.arange(256))[:, :3]).query(colours)[0]
    assert len(colours) > 50_000 and np.mean(distances < 0.01) > 0.98  # the rest is the rim, blended with the page


def test_the_view_turns_to_a_highest_point_that_is_out_of_sight(tmp_path):
    everywhere = mf.box((2, 2, 2)).with_boundary("skin", "x > -1")
    solution = primal.solve(mf.Problem(everywhere, {"all": mf.Material(1)}, {"skin": mf.Temperature("y - x - z")}))
    assert drawn(solution.plot(), "highest").get_label() == "highest, out of sight: 1 °C or K at (0, 1, 0) m"
    turned = solution.plot(view="highest", path=tmp_path / "a.png")
    assert drawn(turned, "highest").get_label() == "highest: 1 °C or K at (0, 1, 0) m"
    solution.write(tmp_path / "b.png")
    assert np.array_equal(imread(tmp_path / "a.png"), imread(tmp_path / "b.png"))


def test_a_highest_point_inside_the_body_is_said_to_be():
    mesh = mf.box((2, 2, 2)).with_boundary("skin", "x > -1")
    solution = primal.solve(mf.Problem(mesh, {"all": mf.Material(1, source=1)}, {"skin": mf.Convection(1, 0)}))
    label = drawn(solution.plot(), "highest").get_label()
    assert label.startswith("highest, inside") and label.endswith("at (0.5, 0.5, 0.5) m")


def test_a_section_is_drawn_with_the_curved_outlines_of_its_materials(ball):
    figure = ball.plot()
    assert bar_of(figure) == pytest.approx((0, 0.375), abs=1e-3)
    points = np.vstack([path.vertices for path in drawn(figure, "outline").get_paths()])
    points = points[np.isfinite(points).all(axis=1)]
    radii = np.hypot(*points[points[:, 0] > 1e-3].T)
    assert set(radii.round(2)) == {0.5, 1}
    assert colour_at(figure, (0.9, 0.9)) == pytest.approx([1, 1, 1])


def test_arrows_are_within_the_body_and_along_the_flux(ball):
    arrows = drawn(ball.plot(arrows=True), "arrows")
    middles = np.column_stack([arrows.X, arrows.Y])
    vectors = np.column_stack([arrows.U, arrows.V])
    ends = np.vstack([middles - vectors / 2, middles + vectors / 2])
    assert len(middles) > 30 and np.hypot(*ends.T).max() < 1 and ends[:, 0].min() > 0
    assert (np.sum(middles * vectors, axis=1) > 0.99 * np.hypot(*middles.T) * np.hypot(*vectors.T)).all()


def test_a_layer_that_is_thinner_than_a_pixel_shows():
    mesh = mf.box((1, 1, 3)).mapped(lambda x, y, z: (x, y, np.interp(z, [0, 1 / 3, 2 / 3, 1], [0, 0.5, 0.500001, 1])))
    materials = {"all": mf.Material(1), "foil": mf.Material(400)}
    ends = {"xmin": mf.Temperature(1), "xmax": mf.Temperature(0)}
    solution = mf.solve(mf.Problem(mesh.with_region("foil", "z > 0.5 and z < 0.500001"), materials, ends))
    figure = solution.plot("flux", plane=("y", 0.5))
    assert bar_of(figure) == pytest.approx((1, 400))
    assert drawn(figure, "thin layers").get_colors()[0] == pytest.approx(
        figure.axes[0].images[0].to_rgba(400), abs=0.01
    )


def test_limits_a_logarithm_mesh_lines_and_a_zoom_take_effect(slope):
    figure = slope.plot(plane=("z", 0.4), limits=(1, 100), log=True, mesh_lines=True, zoom=[(0.5, 0), (1, 0.25)])
    assert figure.axes[1].get_xlim() == pytest.approx((1, 100))
    assert [*figure.axes[0].get_xlim(), *figure.axes[0].get_ylim()] == pytest.approx([0.5, 1, 0, 0.25])
    assert figure.axes[0].images[0].norm(10) == pytest.approx(0.5)
    assert drawn(figure, "mesh lines").get_paths()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": (2, 1)}, "limits must rise"),
        ({"field": "flux_x", "log": True}, "for positive values"),
        ({"zoom": [(5, 5, 5), (6, 6, 6)]}, "nothing of the body"),
        ({"view": "top"}, 'a view is "highest", or'),
    ],
)
def test_bad_input_is_refused_with_its_cause(slope, options, message):
    with pytest.raises(mf.InputError, match=message):
        slope.plot(**options)


@pytest.mark.parametrize("options", [{"plane": ("z", 0)}, {"line": [(0, 0, 0), (0.02, 0, 0)]}])
def test_numbers_on_axes_stand_alone_and_apart(options):
    ends = {"xmin": mf.Temperature(100), "xmax": mf.Temperature(100.00001)}
    solution = primal.solve(mf.Problem(mf.box((2, 1, 1), (0.02, 0.03, 0.01)), {"all": mf.Material(1)}, ends))
    figure = solution.plot(**options)
    pixels(figure)
    assert "[mm]" in figure.axes[0].get_xlabel()
    assert "100.00001" in {text.get_text().rstrip("0") for axes in figure.axes for text in axes.get_yticklabels()}
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        boxes = [text.get_window_extent() for text in axis.get_ticklabels() if text.get_text()]
        assert not axis.get_offset_text().get_text() and not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize("span", [1.5, 8, 60, 1e4])
def test_a_logarithmic_axis_has_at_least_two_numbers(span):
    axes = figures.new_figure().add_subplot()
    figures.curves(axes, {"": ([1.2, 1.2 * span], [1, 2])}, "x", "y", log="x")
    low, high = axes.get_xlim()
    assert 2 <= sum(low <= tick <= high for tick in axes.get_xticks()) <= 8


def test_curves_that_coincide_all_show():
    figure = figures.new_figure()
    figures.curves(figure.add_subplot(), dict.fromkeys("abc", ([0, 1], [0, 1])), "x", "y", markers=False, legend=False)
    colours = KDTree(pixels(figure).reshape(-1, 3))
    for line in figure.axes[0].lines:
        assert len(colours.query_ball_point(to_rgb(line.get_color()), 0.1)) > 30


def test_a_mesh_is_drawn_with_its_names():
    texts = {text.get_text() for text in mf.read_mesh(BY_GMSH / "hybrid.med").plot().findobj(Text)}
    assert {"steel", "copper", "hot", "cold"} <= texts
