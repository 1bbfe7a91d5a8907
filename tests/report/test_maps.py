"""A map is framed on the study's areas, wherever on the globe they are."""

import json

import numpy as np
import pandas as pd
import pytest

from clbart._files.outlines import read_outlines
from clbart._report.area_figures import on_map


def box(west, south, east=None, side=1.0):
    east, north = west + side if east is None else east, south + side
    return np.array([[west, south], [east, south], [east, north], [west, north]], float)


def feature(ring, **properties):
    geometry = {"type": "Polygon", "coordinates": [ring.tolist()]}
    return {"type": "Feature", "properties": properties or None, "geometry": geometry}


def read(folder, *features):
    path = folder / "areas.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return read_outlines(str(path), ["code"])


def drawn(outlines, **places):
    """Map some areas, each at a longitude and latitude or at None, and return the axes."""
    where = [place or (np.nan, np.nan) for place in places.values()]
    ratios = np.linspace(1, 2, len(places))
    rows = pd.DataFrame(where, columns=["longitude", "latitude"]).assign(
        area=list(places), odds_ratio=ratios, lower=ratios * 0.9, upper=ratios * 1.1
    )
    return on_map(rows, outlines, 1.5, "heat").axes[0]


def framed(axes):
    """Return the west, south, east and north of what a map is sure to show."""
    west, south, east, north = axes.dataLim.extents
    label = axes.xaxis.get_major_formatter()
    assert east - west < 180
    return label(west), south, label(east), north


@pytest.mark.parametrize(
    ("wests", "edges"),
    [
        ((178, 179, -180), ("178", "−179")),
        ((178, 179, 180), ("178", "−179")),
        ((358, 359, 0), ("−2", "1")),
        ((-2, -1, 0), ("−2", "1")),
        ((280, -79, 282), ("−80", "−77")),
    ],
)
def test_neighbours_are_side_by_side_however_longitude_is_counted(wests, edges):
    outlines = {code: [box(west, 50)] for code, west in zip("abc", wests, strict=True)}
    axes = drawn(outlines, a=None, b=None, c=None)
    assert framed(axes) == (edges[0], 50, edges[1], 51)
    lefts = [path.vertices[:, 0].min() for path in axes.collections[0].get_paths()]
    assert lefts == [axes.dataLim.x0 + step for step in range(3)]

    axes = drawn({}, a=(wests[0], 50), b=(wests[1], 51), c=(wests[2] + 1, 50))
    assert framed(axes) == (edges[0], 50, edges[1], 51)
    assert np.diff(axes.collections[1].get_offsets()[:, 0]).tolist() == [1, 2]


def test_a_national_file_is_only_the_background():
    country = [box(x, y) for x in range(-125, -65) for y in range(25, 50)]
    outlines = {"a": [box(-75, 41)], "withheld": [box(-120, 30)], None: country}
    axes = drawn(outlines, a=None, b=(287, 43))
    assert framed(axes) == ("−75", 41, "−73", 43)
    shapes, dots = axes.collections
    assert shapes.get_array().tolist() == [None, 1]  # Grey is beneath, and what is far is left out.
    assert dots.get_offsets().tolist() == [[-73, 43]]


def test_outlines_too_small_to_show_a_colour_get_dots():
    outlines = {"a": [box(7, 45, side=0.02)], "b": [box(15, 37, side=0.02)]}
    dots = drawn(outlines, a=None, b=None).collections[1]
    np.testing.assert_allclose(dots.get_offsets(), [[7.01, 45.01], [15.01, 37.01]])
    assert dots.get_array().tolist() == [1, 2]


def test_a_subgroup_none_of_whose_areas_has_a_place_is_still_drawn():
    assert framed(drawn({"a": [box(3, 4)]}, b=None)) == ("3", 4, "4", 5)


def test_a_polygon_that_crosses_the_date_line_is_not_stretched_round_the_globe(tmp_path):
    polar = np.array([[-180, -90], [180, -90], [180, -70], [60, -70], [-60, -70], [-180, -70]])
    found = dict(read(tmp_path, feature(box(179, 0, -179), code="a"), feature(polar, code="b")))
    assert found["a"][0].tolist() == box(179, 0, 181).tolist()
    assert found["b"][0].tolist() == polar.tolist()


def test_a_feature_that_lacks_a_code_or_a_shape_does_not_spoil_the_others(tmp_path):
    found = read(
        tmp_path,
        feature(box(0, 0)),
        feature(box(1, 0), name="a lake"),
        feature(box(2, 0), code=None),
        feature(box(3, 0), code="a") | {"geometry": None},
        {"type": "Feature", "properties": {"code": "b"}},
        feature(box(4, 0), code=7),
    )
    assert [code for code, _ in found] == [None, None, None, "a", "b", "7"]
    assert [len(rings) for _, rings in found] == [1, 1, 1, 0, 0, 1]
