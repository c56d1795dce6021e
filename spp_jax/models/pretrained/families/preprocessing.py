"""How a network's images were prepared, from timm's config or transformers' preprocessor config."""

from __future__ import annotations

import math
from collections.abc import Mapping

from spp_jax.errors import InputError
from spp_jax.models.pretrained.families.base import Config, section
from spp_jax.models.specs import Preprocessing
from spp_jax.settings import changed

# In the order of Pillow's numbers, which transformers uses.
_FILTERS = ("nearest", "lanczos", "bilinear", "bicubic", "box", "hamming")
# From this side on, transformers' ResNet processor ignores its crop_pct.
_UNCROPPED_FROM = 384


def _number(key: str, value: object, *, positive: bool = True) -> float:
    if not isinstance(value, int | float) or not math.isfinite(value) or (positive and value <= 0):
        raise InputError(f"{key} must be a {'positive ' * positive}number; got {value!r}")
    return float(value)


def _per_channel(config: Config, key: str, unit: float) -> tuple[float, ...] | None:
    """In levels from 0 to 255, of which `unit` make 1."""
    if (value := config.get(key)) is None:
        return None
    values = value if isinstance(value, list) else 3 * [value]
    if len(values) != 3:
        raise InputError(f"{key} must have a value for each of red, green and blue; got {value!r}")
    return tuple(round(_number(key, x, positive=key.endswith("std")) * unit, 6) for x in values)


def _side(config: Config, key: str) -> int | None:
    """The shorter side of a size in any of its spellings."""
    if (value := config.get(key)) is None:
        return None
    if isinstance(value, Mapping):
        value = [value[k] for k in ("shortest_edge", "height", "width") if value.get(k) is not None]
    sides = value[-2:] if isinstance(value, list) and value else [value]
    return math.ceil(min(_number(key, side) for side in sides))


def _filter(config: Config, key: str) -> str | None:
    value = config.get(key)
    if isinstance(value, int) and 0 <= value < len(_FILTERS):
        return _FILTERS[value]
    if value is not None and value not in _FILTERS:
        raise InputError(f"{key} must be one of {', '.join(_FILTERS)}; got {value!r}")
    return None if value is None else str(value)


def _crop_fraction(config: Config) -> float | None:
    value = config.get("crop_pct")
    return None if value is None else min(_number("crop_pct", value), 1.0)


def _from_timm(config: Config, default: Preprocessing) -> Preprocessing:
    return changed(
        default,
        mean=_per_channel(config, "mean", 255),
        deviation=_per_channel(config, "std", 255),
        input_size=_side(config, "input_size"),
        resample=_filter(config, "interpolation"),
        crop_fraction=_crop_fraction(config),
    )


def _from_transformers(config: Config, default: Preprocessing) -> Preprocessing:
    factor = config.get("rescale_factor", 1 / 255) if config.get("do_rescale", True) else 1
    unit = 1 / _number("rescale_factor", factor)
    if not config.get("do_normalize", True):
        config = {**config, "image_mean": 0, "image_std": 1}
    side, fraction = _side(config, "size"), _crop_fraction(config)
    crop = _side(config, "crop_size") if config.get("do_center_crop", True) else None
    if side and crop:
        fraction = min(crop / side, 1.0)
    elif side and (fraction is None or side >= _UNCROPPED_FROM):
        fraction = 1.0
    return changed(
        default,
        mean=_per_channel(config, "image_mean", unit),
        deviation=_per_channel(config, "image_std", unit),
        input_size=crop or side,
        resample=_filter(config, "resample"),
        crop_fraction=fraction,
    )


def read_preprocessing(
    config: Config, preprocessor: Config, default: Preprocessing
) -> Preprocessing:
    """`default` gives whatever neither config says.

    >>> read_preprocessing({"pretrained_cfg": {"mean": [0.5] * 3}}, {}, Preprocessing()).mean
    (127.5, 127.5, 127.5)
    """
    # timm's older configs keep these settings at the top.
    timm = section(config, "pretrained_cfg") or (config if "architecture" in config else {})
    try:
        return _from_timm(timm, default) if timm else _from_transformers(preprocessor, default)
    except InputError as error:
        file = "config.json" if timm else "preprocessor_config.json"
        raise InputError(f"in {file}, {error}") from error
