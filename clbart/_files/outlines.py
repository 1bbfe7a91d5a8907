"""The outlines of areas, from a GeoJSON file."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from clbart._base.arrays import Floats
from clbart._base.errors import InputError, suggestion
from clbart._files.table import fold, show

Rings = list[Floats]
"""Closed lines of longitude and latitude, each (points, 2). A hole runs clockwise."""

_CONVERT = 'In R, sf::st_write(sf::st_transform(x, 4326), "areas.geojson") makes one.'


def _features(path: str) -> list[Any]:
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot open the outlines {path}: {error.strerror}.") from None
    try:
        try:
            parsed = json.loads(content)
        except UnicodeDecodeError:  # The standard asks for UTF-8, but Windows programs vary.
            parsed = json.loads(content.decode("cp1252"))
        return list([parsed] if parsed["type"] == "Feature" else parsed["features"])
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not a GeoJSON file: line {error.lineno} is not valid JSON. {_CONVERT}"
        ) from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is not a GeoJSON file of features. {_CONVERT}") from None


def _rings(geometry: Any) -> Iterator[tuple[Floats, bool]]:
    """Yield a geometry's rings, and whether each is a hole. Points and lines have none."""
    kind = geometry["type"] if geometry else None
    for part in geometry["geometries"] if kind == "GeometryCollection" else ():
        yield from _rings(part)
    if kind not in ("Polygon", "MultiPolygon"):
        return
    for polygon in [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]:
        for place, points in enumerate(polygon):
            if len(points) > 2:
                yield np.array([point[:2] for point in points], float).reshape(-1, 2), place > 0


def _drawable(ring: Floats, is_hole: bool) -> Floats:
    """Turn a ring the right way, and take out any jump where the longitudes start again."""
    x, y = ring.T
    unbroken = np.unwrap(np.append(x, x[0]), period=360)
    if abs(unbroken[-1] - x[0]) < 180:  # Otherwise it circles a pole, and needs its jump.
        x = unbroken[:-1]
    is_clockwise = (x * np.roll(y, -1) - y * np.roll(x, -1)).sum() < 0
    return np.column_stack([x, y])[:: 1 if is_clockwise == is_hole else -1]


def _codes(features: list[Any], by: Sequence[str], path: str) -> list[str | None]:
    """Return each feature's code, or None if it lacks any part of one."""
    properties = [{"id": each.get("id")} | (each.get("properties") or {}) for each in features]
    present = dict.fromkeys(name for each in properties for name in each)
    for name in (name for name in by if present and fold(name) not in map(fold, present)):
        raise InputError(
            f"The features of {path} have no property '{name}'. Name the one that holds the areas' "
            f"codes as report.outlines.by. {suggestion(name, present)}"
        )
    folded = ({fold(name): value for name, value in each.items()} for each in properties)
    parts = ([each.get(fold(name)) for name in by] for each in folded)
    return [None if None in each else "/".join(map(show, each)) for each in parts]


def read_outlines(path: str, by: Sequence[str]) -> list[tuple[str | None, Rings]]:
    """Return each feature's code, from some of its properties, and its rings."""
    features = _features(path)
    try:
        codes = _codes(features, by, path)
        shapes = [list(_rings(each.get("geometry"))) for each in features]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"A feature of {path} is not valid GeoJSON. {_CONVERT}") from None
    rings = [ring for shape in shapes for ring, _ in shape]
    if not rings:
        raise InputError(f"{path} has no polygons. For points, give the areas' coordinates.")
    if not all(np.isfinite(ring).all() for ring in rings):
        raise InputError(f"A polygon of {path} lacks a coordinate. Correct it, or leave it out.")
    if not all((np.abs(ring) <= [360, 90]).all() for ring in rings):
        raise InputError(f"{path} is not in degrees of longitude and latitude. {_CONVERT}")
    return [
        (code, [_drawable(*each) for each in shape])
        for code, shape in zip(codes, shapes, strict=True)
    ]
