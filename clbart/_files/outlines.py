"""The outlines of areas, from a GeoJSON file."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from clbart._arrays import Floats
from clbart._errors import InputError, suggestion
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


def _rings(geometry: Any) -> Iterator[Floats]:
    """Yield a geometry's rings. Points and lines have none."""
    kind = geometry["type"] if geometry else None
    for part in geometry["geometries"] if kind == "GeometryCollection" else ():
        yield from _rings(part)
    if kind not in ("Polygon", "MultiPolygon"):
        return
    for polygon in [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]:
        for place, points in enumerate(polygon):
            ring = np.array([point[:2] for point in points], float).reshape(-1, 2)
            x, y = ring.T
            is_clockwise = (x * np.roll(y, -1) - y * np.roll(x, -1)).sum() < 0
            if len(ring) > 2:
                yield ring if is_clockwise == (place > 0) else ring[::-1]


def _code(feature: Any, by: Sequence[str], path: str) -> str:
    properties = {"id": feature.get("id")} | (feature.get("properties") or {})
    folded = {fold(name): value for name, value in properties.items()}
    for name in (name for name in by if fold(name) not in folded):
        raise InputError(
            f"The features of {path} have no property '{name}'. Name the one that holds the areas' "
            f"codes as report.outlines.by. {suggestion(name, properties)}"
        )
    return "/".join(show(folded[fold(name)]) for name in by)


def read_outlines(path: str, by: Sequence[str]) -> list[tuple[str, Rings]]:
    """Return each feature's code, from some of its properties, and its rings."""
    features = _features(path)
    try:
        found = [(_code(each, by, path), list(_rings(each["geometry"]))) for each in features]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"A feature of {path} is not valid GeoJSON. {_CONVERT}") from None
    rings = [ring for _, own in found for ring in own]
    if not rings:
        raise InputError(f"{path} has no polygons. For points, give the areas' coordinates.")
    if not all(np.isfinite(ring).all() for ring in rings):
        raise InputError(f"A polygon of {path} lacks a coordinate. Correct it, or leave it out.")
    if not all((np.abs(ring) <= [360, 90]).all() for ring in rings):
        raise InputError(f"{path} is not in degrees of longitude and latitude. {_CONVERT}")
    return found
